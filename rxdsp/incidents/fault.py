"""What is wrong with a link now, as measured."""

from dataclasses import dataclass

# Nothing can be measured while one of these stands.
OUTAGES = ("signal-lost", "signal-degraded", "source-down")
KINDS = ("loss", "span-loss", "amplifier", *OUTAGES)
SEVERITIES = ("warning", "minor", "major", "critical")


@dataclass(frozen=True)
class Fault:
    """It keeps its `key` for as long as it stands, even if more captures change its `kind`.

    `before_db` is the lumped loss that was there already. If `is_close`, lumped and spread loss fit nearly alike.
    `cause` is the receiver's or the source's own word on an outage.
    """

    key: str
    kind: str
    span: int | None = None
    z_km: float | None = None
    z_sigma_km: float | None = None
    size_db: float | None = None
    size_sigma_db: float | None = None
    before_db: float = 0.0
    is_close: bool = False
    cause: str = ""
