"""One capture, saved in every format, gives one profile."""

import numpy as np
import pytest

import rxdsp
from rxdsp.config import parse_config
from rxdsp.runtime.run import run
from rxdsp.sim.source import simulate
from tests.formats.writers import RATE_HZ, SIGNAL, WRITERS, volts


def rounded_csv(folder, codes):
    """Volts and times to six digits, and no header to state the rate."""
    rows = np.vstack([np.arange(codes.shape[2]) / RATE_HZ - 2e-7, volts(codes[0]) / 3]).T
    np.savetxt(folder / "shot.csv", rows, "%.5E", ";")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    tables = {
        "signal": SIGNAL,
        "link": {"spans": [{"length_km": 40, "dispersion_ps_nm_km": 17, "gamma_per_w_km": 1.3}]},
        "capture": {"sample_rate_gsps": RATE_HZ / 1e9},
        "ppe": {"step_km": 5, "refine": False},
        "simulation": {"captures": 1, "samples": 70_000, "pattern_symbols": 4096, "launch_dbm": 13, "snr_db": 28},
    }
    config = parse_config(tables, tmp_path_factory.mktemp("pattern"))
    samples = simulate(config).captures[0].samples
    codes = np.rint(samples / abs(samples).max() * 500).astype(np.int16) * 64
    return config, codes[None], rxdsp.estimate(config, [codes]).power_dbm


@pytest.mark.parametrize("writer", [*WRITERS.values(), rounded_csv], ids=[*WRITERS, "rounded_csv"])
def test_the_format_does_not_change_the_profile(original, tmp_path, writer):
    config, codes, power_dbm = original
    writer(tmp_path, codes)
    profile = rxdsp.estimate(config, [tmp_path])
    assert profile.captures_used == 1 and len(power_dbm) == 8
    assert abs(profile.power_dbm - power_dbm).max() < 0.005


def test_a_cut_csv_is_named_in_the_profiles_warnings(original, tmp_path):
    config, codes, _ = original
    for name, points in (("whole", 70_000), ("cut", 66_000)):
        rounded_csv(tmp_path, codes[..., :points])
        (tmp_path / "shot.csv").rename(tmp_path / f"{name}.csv")
    profile = run(config, [tmp_path], tmp_path / "out", in_process=True)
    assert profile.captures_used == 2
    assert sum("cut.csv may be cut short: it has 66,000 rows" in warning for warning in profile.warnings) == 1
    assert "may be cut short" in (tmp_path / "out" / "captures.jsonl").read_text()
