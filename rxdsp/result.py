"""A result's fields and their stored form. They are described in docs/results.md."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from rxdsp import __version__
from rxdsp.errors import RxdspError
from rxdsp.files import read_patiently
from rxdsp.link import Array

FORMAT_VERSION = 1
# In a run's folder, beside the profile.
JOURNAL, STATUS, LOG, HISTORY = "captures.jsonl", "status.json", "log.jsonl", "history.sqlite"
EARLIER_JOURNAL, BASELINE = f"{JOURNAL}.1", "baseline.rxdsp"
CURVES = (
    "z_km",
    "power_dbm",
    "sigma_db",
    "model_dbm",
    "power_mw",
    "sigma_mw",
    "detectable_loss_db",
    "correlation",
    "anomaly_db",
    "derivative_db_per_km",
    "change_db",
)


def plain(value: Any) -> Any:
    """A value as strict JSON takes it: lists for arrays, and None for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def csv_text(names: Sequence[str], columns: Sequence[Array]) -> str:
    """Columns of numbers under their names. Unknown values are empty."""
    rows = zip(*columns, strict=True)
    lines = [",".join(f"{value:.7g}" if math.isfinite(value) else "" for value in row) for row in rows]
    return "\n".join([",".join(names), *lines]) + "\n"


def _empty() -> Array:
    return np.empty(0)


@dataclass
class ProfileData:
    """Curves have one value per cell, NaN where unknown, and are empty when there is no profile."""

    z_km: Array = field(default_factory=_empty, repr=False)
    power_dbm: Array = field(default_factory=_empty, repr=False)
    sigma_db: Array = field(default_factory=_empty, repr=False)
    model_dbm: Array = field(default_factory=_empty, repr=False)
    power_mw: Array = field(default_factory=_empty, repr=False)
    sigma_mw: Array = field(default_factory=_empty, repr=False)
    detectable_loss_db: Array = field(default_factory=_empty, repr=False)
    correlation: Array = field(default_factory=_empty, repr=False)
    anomaly_db: Array = field(default_factory=_empty, repr=False)
    derivative_db_per_km: Array = field(default_factory=_empty, repr=False)
    change_db: Array = field(default_factory=_empty, repr=False)
    baseline_dbm: Array = field(default_factory=_empty, repr=False)
    edges_km: Array = field(default_factory=_empty, repr=False)
    events: list[dict[str, Any]] = field(default_factory=list)
    spans: list[dict[str, Any]] = field(default_factory=list)
    tied_km: list[list[list[float]]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    captures_used: int = 0
    captures_rejected: int = 0
    captures_averaged: int = 0
    restart_reason: str = ""
    method: str | None = None
    refined: bool = False
    step_km: float | None = None
    resolution_km: float | None = None
    condition_number: float | None = None
    anomaly_threshold_db: float | None = None
    false_alarm_rate: float | None = None
    receiver: dict[str, Any] = field(default_factory=dict, repr=False)
    calibration: dict[str, Any] = field(default_factory=dict, repr=False)
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    time_unix_s: float | None = None
    rxdsp_version: str = __version__
    quality: dict[str, Any] = field(default_factory=dict, repr=False)
    incidents: list[dict[str, Any]] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """The content of profile.json."""
        return {"format_version": FORMAT_VERSION} | {f.name: plain(getattr(self, f.name)) for f in fields(self)}

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> Self:
        if content.get("format_version") != FORMAT_VERSION:
            raise RxdspError(
                f"This profile has format version {content.get('format_version')}, and rxdsp {__version__} reads "
                f"{FORMAT_VERSION}. Upgrade rxdsp, or give a profile.json that rxdsp wrote."
            )
        values = {f.name: content[f.name] for f in fields(cls) if f.name in content}
        values |= {name: np.array(values.get(name, []), float) for name in (*CURVES, "baseline_dbm", "edges_km")}
        return cls(**values)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a profile.json, or the one in a run's folder."""
        path = Path(path) / "profile.json" if Path(path).is_dir() else Path(path)
        try:
            return cls.from_dict(json.loads(read_patiently(path)))
        except (OSError, ValueError, AttributeError, TypeError) as error:
            raise RxdspError(f"Cannot read the profile {path}: {error}. Give the --out folder of a run.") from None

    def to_csv(self) -> str:
        """The curves, one row per cell. Unknown values are empty."""
        names = [name for name in CURVES if len(getattr(self, name)) == len(self.z_km)]
        return csv_text(names, [getattr(self, name) for name in names])
