"""Errors that a user can act on. Each message names the cause and the remedy."""

import errno

# What a busy machine or network share answers. On Windows, EACCES is also a file that another program holds.
_PASSING = ("EACCES", "EAGAIN", "EBUSY", "EIO", "EMFILE", "ENFILE", "ENOMEM", "ESTALE", "ETIMEDOUT")


class RxdspError(Exception):
    """A mistake in a config, a call or a file. The command line prints it and exits with status 2."""


class ConfigError(RxdspError):
    """The config cannot be used as it stands."""


class CaptureError(RxdspError):
    """One capture cannot be used. A run counts it as rejected and goes on."""


class TransientError(CaptureError):
    """The machine is at fault and not the capture, so a resumed run tries it again."""


class SignalError(CaptureError):
    """The capture is sound, and holds no signal that the receiver can follow."""


class NoLightError(SignalError):
    """Nothing in the capture shows a transmitter's light: it is constant, or noise."""


class MismatchError(SignalError):
    """The capture does not follow its reference. Either may be at fault, so the stage adds how that was read."""


def may_pass(error: BaseException) -> bool:
    """Whether the machine is at fault and not the data, also where a reader has put that into its own words."""
    if isinstance(error, MemoryError | OSError):
        return True
    while (cause := error.__context__) is not None:
        if isinstance(cause, MemoryError) or (
            isinstance(cause, OSError) and errno.errorcode.get(cause.errno or 0) in _PASSING
        ):
            return True
        error = cause
    return False


def missing_extra(feature: str, extra: str) -> RxdspError:
    """The error for an optional dependency that is not installed."""
    return RxdspError(f'{feature} needs the "{extra}" extra. In the rxdsp folder, run: pip install ".[{extra}]"')
