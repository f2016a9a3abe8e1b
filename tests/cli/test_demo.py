"""`rxdsp demo`, through the real processes."""

import subprocess
import sys

import numpy as np
import pytest

from rxdsp import Profile, load_config
from rxdsp.sim.bench import Bench
from rxdsp.sim.export import EXAMPLE


@pytest.mark.slow
def test_the_demo_finds_the_hidden_loss_and_leaves_an_earlier_one_alone(tmp_path):
    (tmp_path / "rxdsp-demo").mkdir()
    (tmp_path / "rxdsp-demo" / "profile.json").write_text("earlier")
    command = [sys.executable, "-m", "rxdsp", "demo"]
    result = subprocess.run(
        command, cwd=tmp_path, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=600
    )
    assert result.returncode == 0, result.stderr
    assert "rxdsp demo --live" in result.stdout
    assert (tmp_path / "rxdsp-demo" / "profile.json").read_text() == "earlier"
    assert (tmp_path / "rxdsp-demo-2" / "profile.png").read_bytes().startswith(b"\x89PNG")
    profile = Profile.load(tmp_path / "rxdsp-demo-2")
    (loss,) = (event for event in profile.events if event["kind"] == "loss")
    assert loss["z_km"] == pytest.approx(72, abs=1) and loss["loss_db"] == pytest.approx(1.5, abs=0.2)
    error_db = profile.power_dbm - Bench(load_config(EXAMPLE)).truth().cell_power_dbm(profile.edges_km)
    assert np.sqrt(np.mean(error_db**2)) < 0.3
