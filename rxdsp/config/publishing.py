"""The published stream and the dashboard."""

from pydantic import Field

from rxdsp.config.base import ConfigPath, Section


class Publish(Section):
    """Without an address, the stream is on a free loopback port that the run prints."""

    address: str | None = None
    commands: bool = True


class Dashboard(Section):
    """Port 0 takes any free port. The token is in the environment, so that no result or report can hold it."""

    port: int | None = Field(None, ge=0, le=65535)
    host: str = "127.0.0.1"
    otdr: tuple[ConfigPath, ...] = ()
