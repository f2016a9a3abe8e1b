"""The published stream, the dashboard and the alerts."""

from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from rxdsp.config.base import ConfigPath, Section


class Publish(Section):
    """Without an address, the stream is on a free loopback port that the run prints."""

    address: str | None = None
    commands: bool | Literal["anyone"] = True


class Dashboard(Section):
    """Port 0 takes any free port. The token is in the environment, so that no result or report can hold it."""

    port: int | None = Field(None, ge=0, le=65535)
    host: str = "127.0.0.1"
    otdr: tuple[ConfigPath, ...] = ()


class Alerts(Section):
    """When an incident opens, how grave it is, and who is told. The keys are in docs/incidents.md."""

    webhook: str | None = None
    deliver_s: float = Field(20, ge=0)
    minor_db: float = Field(0.5, gt=0)
    major_db: float = Field(2.0, gt=0)
    critical_db: float = Field(5.0, gt=0)
    lost_captures: int = Field(2, ge=1)
    silent_s: float | None = Field(None, gt=0)

    @field_validator("webhook")
    @classmethod
    def _url(cls, value: str | None) -> str | None:
        if value is None:
            return None
        url = urlsplit(value := value.strip())
        if url.scheme not in ("http", "https") or not url.hostname or url.port == 0 or not value.isprintable():
            raise ValueError("this is not a web address; write it as http://HOST:PORT/PATH or https://HOST/PATH")
        return value

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if not self.minor_db <= self.major_db <= self.critical_db:
            sizes = f"{self.minor_db:g}, {self.major_db:g} and {self.critical_db:g}"
            raise ValueError(f"minor_db, major_db and critical_db must rise, and are {sizes}. Give all three.")
        return self
