"""Errors that a user can act on. Each message names the cause and the remedy."""


class RxdspError(Exception):
    """A mistake in a config, a call or a file. The command line prints it and exits with status 2."""


class ConfigError(RxdspError):
    """The config cannot be used as it stands."""


class CaptureError(RxdspError):
    """One capture cannot be used. A run counts it as rejected and goes on."""


class MismatchError(CaptureError):
    """The capture does not follow its reference. Either may be at fault, so the stage adds how that was read."""


def missing_extra(feature: str, extra: str) -> RxdspError:
    """The error for an optional dependency that is not installed."""
    return RxdspError(f'{feature} needs the "{extra}" extra. In the rxdsp folder, run: pip install ".[{extra}]"')
