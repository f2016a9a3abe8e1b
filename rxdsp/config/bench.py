"""Where captures come from."""

from pydantic import Field

from rxdsp.config.base import Section


class CaptureSettings(Section):
    sample_rate_gsps: float | None = Field(None, gt=0, le=10_000)


class Scope(Section):
    pass


class Awg(Section):
    pass


class Record(Section):
    pass
