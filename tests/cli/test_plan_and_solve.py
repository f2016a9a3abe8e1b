"""`rxdsp plan` and `rxdsp solve`, as a user calls them."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import rxdsp
from rxdsp.errors import CaptureError, ConfigError
from rxdsp.planning import Plan
from rxdsp.sim.source import simulate
from tests.commands import call
from tests.links import config_in, through_stages

STORED = Path(__file__).parents[1] / "stored" / "release-0.1"


def test_the_plan_gives_the_papers_resolution_and_a_step_that_is_accepted():
    printed = call("plan", STORED / "link.toml").stdout
    assert float(re.search(r"\(13\): ([\d.]+) km", printed)[1]) == pytest.approx(1.76, abs=0.06)  # its 64 GBd example
    finest_km = float(re.search(r"Finest stable step: ([\d.]+) km", printed)[1])
    assert call("plan", STORED / "link.toml", "--set", f"ppe.step_km={finest_km}").returncode == 0
    refused = call("plan", STORED / "link.toml", "--set", f"ppe.step_km={0.9 * finest_km}")
    assert refused.returncode == 2
    assert f"finest step that works is {finest_km:g} km" in refused.stderr


def test_three_db_less_power_takes_four_times_the_captures():
    def captures(launch_dbm):
        printed = call(
            "plan", STORED / "link.toml", "--launch-dbm", launch_dbm, "--snr-db", 12, "--loss-db", 0.2
        ).stdout
        row = re.findall(r"(\d+) at \d+ km: (\d+) symbols", printed.replace(",", ""))[2]
        assert int(row[1]) == 32_000 * int(row[0])
        return int(row[0])

    assert captures(-6) / captures(-3) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [(["simulation.snr_db=8"], "error rate"), (["simulation.samples=50000"], "too short")],
)
def test_the_plan_refuses_what_a_run_would(tmp_path, overrides, reason):
    overrides = ["simulation.captures=1", "simulation.pattern_symbols=4096", "simulation.step_km=2", *overrides]
    capture = simulate(config_in(tmp_path, *overrides)).captures[0]
    config = config_in(tmp_path, *overrides, "signal.reference='decisions'")
    with pytest.raises(CaptureError, match=reason):
        through_stages(config, capture)
    with pytest.raises(ConfigError, match=f"A run would refuse.*{reason}"):
        Plan(config).forecast(11, config.simulation.snr_db)


def test_the_plan_takes_the_size_of_a_saved_capture(tmp_path):
    np.save(tmp_path / "shot.npy", np.random.default_rng(0).integers(-99, 99, (4, 80_000), np.int16))
    capture = Plan(config_in(tmp_path, "capture.paths=['shot.npy']", "capture.sample_rate_gsps=256")).capture
    assert (capture.symbols, capture.bytes(96e9)) == (30_000, 4 * 80_000 * 2)


def test_solve_needs_no_pattern_and_overwrites_nothing(tmp_path):
    run = shutil.copytree(STORED / "folded", tmp_path / "run")
    assert call("solve", run, "--out", tmp_path / "coarse", "--set", "ppe.step_km=10").returncode == 0
    assert rxdsp.Profile.load(tmp_path / "coarse").power_dbm == pytest.approx([12.04, 10.04, 6.04, 4.04, 2.04], abs=0.2)
    refused = call("solve", run, "--out", run)
    assert refused.returncode == 2
    assert "already holds a profile" in refused.stderr
