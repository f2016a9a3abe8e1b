"""The links that are timed: simulated here, or folders of captures that the user gives."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.paper.links import Tables, signal, spans
from rxdsp.config import Config, load_config, parse_config
from rxdsp.packet import Packet
from rxdsp.sim.export import export

BENCH = {
    "captures": 8,
    "samples": 2_500_000,
    "sample_rate_gsps": 256,
    "pattern_symbols": 65536,
    "loss_db_per_km": 0.18,
    "snr_db": 18,
    "linewidth_hz": 1e4,
    "offset_ghz": -1.3,
    "dgd_ps": 0.5,
    "step_km": 0.2,
    "scope": {"bits": 8, "clock_ppm": 3},
}
OCEAN_BENCH = {"captures": 12, "samples": 1_500_000, "sample_rate_gsps": 160, "snr_db": 12}
FAR_LOSS_KM, FAR_LOSS_DB = 3378.0, 3.0


def _tables(modulation: str, lengths_km: list[float], cell_km: float, loss: tuple[float, float], **bench) -> Tables:
    return {
        "signal": signal(100, 0.1, modulation),
        "link": spans(lengths_km, -20.26, 1.11),
        "ppe": {"step_km": cell_km},
        "simulation": BENCH | {"losses": [{"z_km": loss[0], "loss_db": loss[1]}]} | bench,
    }


LINKS = {
    "8dbm": _tables("16qam", [50] * 3, 1, (70, 0.77), launch_dbm=8),
    "15dbm": _tables("pcs64qam", [45.5, 45.5, 51.4], 1, (72.2, 1.86), launch_dbm=15),
    "long-capture": _tables("16qam", [50] * 3, 1, (70, 0.77), launch_dbm=8, samples=25_000_000, captures=1),
    "plain": _tables("16qam", [50, 60, 45], 2, (80, 1.0), launch_dbm=10),
    "ocean": _tables("qpsk", [60] * 100, 15, (FAR_LOSS_KM, FAR_LOSS_DB), launch_dbm=0, step_km=1, **OCEAN_BENCH)
    | {"signal": signal(64, 0.1, "qpsk"), "link": spans([60] * 100, -26.3, 0.8)},
}


@dataclass(frozen=True)
class Link:
    """A folder with one .toml file, and .npy files in captures/ unless other `files` are given."""

    folder: Path
    files: tuple[Path, ...] = ()

    @classmethod
    def simulated(cls, name: str, parent: Path) -> "Link":
        folder = parent / name
        if not folder.exists():
            list(export(parse_config(LINKS[name], folder), folder))
        return cls(folder)

    @property
    def config_path(self) -> Path:
        return next(self.folder.glob("*.toml"))

    @property
    def captures(self) -> list[Path]:
        return list(self.files) or sorted((self.folder / "captures").glob("*.npy"))

    def config(self, *overrides: str) -> Config:
        return load_config(self.config_path, overrides)

    def packet(self, number: int) -> Packet:
        path = self.captures[number % len(self.captures)]
        return Packet({"source": path.name, "sample_rate_hz": None}, {"samples": np.load(path)})

    def repeated(self, count: int, folder: Path) -> Path:
        """A folder in which the captures come round until there are `count`, each shifted so that it is no repeat."""
        folder.mkdir()
        for number in range(count):
            rounds, index = divmod(number, len(self.captures))
            np.save(folder / f"{number}.npy", np.load(self.captures[index])[:, rounds : rounds - count])
        return folder
