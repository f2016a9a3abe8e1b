"""Choosing a reader by what a file holds, whatever it is called."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from rxdsp.errors import CaptureError
from rxdsp.formats.waveforms import Channel, FormatError, Wanted, Waveforms, read_head

# Imported on first use: h5py and scipy.io take longer to load than most files do.
_SIGNATURES = (
    (rb"\x93NUMPY", "npy.read_npy"),
    (rb"PK\x03\x04", "npy.read_npz"),
    (rb"(.{512})?\x89HDF\r\n|MATLAB 7\.3", "hdf5.read"),
    (rb"MATLAB 5|.{124}(\x00\x01IM|\x01\x00MI)", "matlab.read"),
    (rb"(AG|RG)\d\d", "keysight_bin.read"),
    (rb"(\x0f\x0f|\xf0\xf0):?WFM#", "tek_wfm.read"),
    (rb".{0,64}WAVEDESC", "lecroy_trc.read"),
    (rb"(?i)\s*:?(WFMP|WFMO|BYT_N|NR_P)", "tek_isf.read"),
)


@contextmanager
def blaming(name: object) -> Iterator[None]:
    """Put the file's name to whatever goes wrong. Libraries raise every kind of exception on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except FormatError as error:
        raise CaptureError(f"{name}: {error}.") from None
    except CaptureError:
        raise
    except MemoryError:
        raise CaptureError(f"{name}: it does not fit in memory. Save a shorter record.") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno and error.filename:
            raise CaptureError(f"{name}: cannot read {error.filename}: {error.strerror}. Check the path.") from None
        raise CaptureError(f"{name}: it is damaged or cut short ({error}). Save or copy it again.") from error


def _reader_name(path: Path) -> str:
    if path.suffix.lower() in (".sigmf", ".sigmf-meta", ".sigmf-data"):
        return "sigmf.read"
    head = read_head(path, 1024)
    if not head:
        raise FormatError("it is empty. Save or copy it again")
    return next((name for pattern, name in _SIGNATURES if re.match(pattern, head, re.DOTALL)), "scope_csv.read")


def open_waveforms(path: Path, wanted: Wanted | None = None) -> Waveforms:
    """Read a file's headers. This and the result's `read` raise CaptureError, naming the file and the cause."""
    with blaming(path):
        module, function = _reader_name(path).split(".")
        opened: Waveforms = getattr(import_module(f"rxdsp.formats.{module}"), function)(path, wanted or Wanted())

    def read(segment: int) -> list[Channel]:
        with blaming(path):
            return opened.read(segment)

    return replace(opened, read=read)
