"""How the stages are run. The keys are described in docs/running.md and docs/hosts.md."""

import re
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from rxdsp.config.base import ConfigPath, Section

StageName = Literal["resample", "dispersion", "frequency", "polarisation", "phase", "reload", "align", "ppe"]
SCOPE_CHAIN: tuple[str, ...] = tuple(name for name in get_args(StageName) if name != "align")
SYMBOL_CHAIN: tuple[str, ...] = ("align", "ppe")


def _is_run(group: tuple[str, ...], chain: tuple[str, ...]) -> bool:
    return bool(group) and any(chain[first : first + len(group)] == group for first in range(len(chain)))


class Runtime(Section):
    groups: tuple[tuple[StageName, ...], ...] = ()
    replicas: dict[StageName, Annotated[int, Field(ge=1, le=256)]] = Field(default_factory=dict)
    remote: tuple[StageName, ...] = ()

    listen: str | None = None
    hub: str | None = None
    keys: ConfigPath | None = None
    insecure: bool = False
    accept_captures: bool = False
    max_message_mb: float = Field(4500, gt=0)

    when_full: Literal["wait", "drop"] = "wait"
    in_flight_mb: float = Field(1250, gt=0)

    silence_s: float = Field(15, ge=0.5, le=3600)
    stage_timeout_s: float = Field(3600, gt=0)
    max_attempts: int = Field(4, ge=1)
    drain_s: float = Field(60, ge=0)

    checkpoint_s: float = Field(5, ge=0)
    history_s: float = Field(60, ge=0)
    history_mb: float = Field(500, ge=0)
    journal_mb: float = Field(200, gt=0)

    log: Literal["text", "json"] = "text"
    metrics_port: int | None = Field(None, ge=0, le=65535)
    metrics_public: bool = False

    @field_validator("listen", "hub")
    @classmethod
    def _address(cls, value: str | None) -> str | None:
        match = re.fullmatch(r"tcp://\S+:(\d{1,5})", value or "")
        if value is not None and not (match and int(match[1]) < 1 << 16):
            raise ValueError(f"{value!r} is not an address; write it as tcp://127.0.0.1:5560")
        return value

    @field_validator("groups")
    @classmethod
    def _neighbours(cls, groups: tuple[tuple[str, ...], ...]) -> tuple[tuple[str, ...], ...]:
        names = [name for group in groups for name in group]
        runs = all(_is_run(group, SCOPE_CHAIN) or _is_run(group, SYMBOL_CHAIN) for group in groups)
        if not runs or len(set(names)) < len(names):
            raise ValueError(
                f"a group lists neighbouring stages, each stage once, in the order {', '.join(SCOPE_CHAIN)}; "
                f"or for symbols, {', '.join(SYMBOL_CHAIN)}"
            )
        return groups

    @model_validator(mode="after")
    def _reachable(self) -> Self:
        if (self.remote or self.accept_captures) and not self.listen:
            raise ValueError('remote and accept_captures need an address: add listen = "tcp://127.0.0.1:5560"')
        return self

    def group_of(self, stage: str, chain: tuple[str, ...]) -> tuple[str, ...]:
        """The stages of the `chain` that share a process with this one."""
        group = next((group for group in self.groups if stage in group), (stage,))
        return tuple(name for name in group if name in chain)

    def layout(self, chain: tuple[str, ...]) -> list[tuple[str, ...]]:
        """The `chain`, one entry per kind of process."""
        return list(dict.fromkeys(self.group_of(stage, chain) for stage in chain))

    def processes(self, group: tuple[str, ...]) -> int:
        """How many processes of a group the hub starts on its own host."""
        if set(group) & set(self.remote):
            return 0
        return max((count for name, count in self.replicas.items() if name in group), default=1)
