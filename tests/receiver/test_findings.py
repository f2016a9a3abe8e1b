"""The receiver stages on simulated benches with known faults, and on a real capture."""

from pathlib import Path

import numpy as np
import pytest

import rxdsp
from rxdsp.sim.source import simulate
from tests.links import config_in, through_stages

LAB = Path(__file__).parents[3] / "shared" / "lab-capture"
LINEAR = ("simulation.launch_dbm=-20", "simulation.captures=1", "simulation.step_km=20")


def findings(folder, *overrides):
    config = config_in(folder, *LINEAR, *overrides)
    return through_stages(config, simulate(config).captures[0], "phase").meta["quality"]


@pytest.mark.parametrize(
    "overrides",
    [
        ["simulation.offset_ghz=-5", "simulation.scope.clock_ppm=50", "signal.modulation=pcs64qam"],
        ["simulation.offset_ghz=5", "simulation.scope.clock_ppm=-50", "simulation.pattern_symbols=8191"],
        ["simulation.offset_ghz=0", "signal.baud_gbd=120", "simulation.sample_rate_gsps=160", "signal.roll_off=0.01"],
        ["simulation.dgd_ps=25", "simulation.rotation_rad_s=5e5", "signal.modulation=qpsk"],
        ["simulation.scope.skew_ps=[0,12,-30,3]", "simulation.scope.dc_rms=[0.3,0,-0.2,0]"],
        ["simulation.pattern_symbols=600", "signal.roll_off=0.5"],
        ["simulation.polarisations=1"],
    ],
    ids=lambda overrides: overrides[0],
)
def test_the_snr_is_that_of_the_added_noise(tmp_path, overrides):
    found, simulation = findings(tmp_path, *overrides), config_in(tmp_path, *overrides).simulation
    assert found["snr_db"] == pytest.approx([22] * simulation.polarisations, abs=0.7)
    assert found["offset_hz"] == pytest.approx(simulation.offset_ghz * 1e9, abs=2e6)
    assert found["clock_ppm"] == pytest.approx(simulation.scope.clock_ppm, abs=0.5)
    assert found["dispersion_ps_nm"] == pytest.approx(84 * 17, abs=1)


@pytest.mark.parametrize(
    ("wiring", "read_as"), [([2, 1, 3, 4], [2, 1, 3, 4]), ([1, 3, 2, -4], [1, 4, 2, 3]), ([1, 4, 3, 2], [1, 4, 3, 2])]
)
@pytest.mark.parametrize("conjugate", [False, True])
def test_wiring_and_a_conjugated_pattern_are_found(tmp_path, wiring, read_as, conjugate):
    config = config_in(tmp_path, *LINEAR, f"simulation.scope.wiring={wiring}")
    simulated = simulate(config)
    np.save(tmp_path / "told.npy", simulated.pattern.conj() if conjugate else simulated.pattern)
    found = through_stages(config_in(tmp_path, "signal.reference=told.npy"), simulated.captures[0], "phase").meta[
        "quality"
    ]
    assert (found["wiring"], found["conjugate_pattern"]) == (read_as, conjugate)
    assert min(found["snr_db"]) > 21.3


def test_front_end_faults_are_measured_and_can_be_given(tmp_path):
    faults = {"gain_db": [0, 1.5, -1, 0.5], "skew_ps": [0, 1.2, 0, -0.8], "quadrature_deg": [7, -5]}
    simulated = [f"simulation.scope.{key}={value}" for key, value in faults.items()]
    found = findings(tmp_path, *simulated)
    for key, tolerance in (("gain_db", 0.2), ("skew_ps", 0.15), ("quadrature_deg", 2.5)):
        assert found[key] == pytest.approx(faults[key], abs=tolerance)
    assert min(findings(tmp_path, *simulated, *(f"receiver.{k}={v}" for k, v in faults.items()))["snr_db"]) > 21.5
    assert min(findings(tmp_path, *simulated, "receiver.quadrature_deg=[-7,5]")["snr_db"]) < 19


def test_one_sequence_on_both_polarisations_is_found_with_its_delay(tmp_path):
    found = findings(tmp_path, "simulation.pattern_delay_symbols=137")
    assert found["pattern_delay_symbols"] == pytest.approx(137, abs=0.3)
    assert min(found["snr_db"]) > 21.3


def test_the_phase_window_can_be_set(tmp_path):
    assert findings(tmp_path, "receiver.phase_window_symbols=4096")["phase_window_symbols"] == 4096


@pytest.mark.skipif(not LAB.exists(), reason="the laboratory capture is not beside this checkout")
@pytest.mark.parametrize("reference", ["transmitted.mat", "awg.mat", "decisions"])
def test_a_real_capture_locks(reference):
    config = rxdsp.load_config(next(LAB.glob("*.toml")), [f"signal.reference={reference}"])
    found = rxdsp.estimate(config, LAB / "capture.mat").receiver
    assert min(found["snr_db"]) >= 19
    assert config.signal.blind or found["pattern_delay_symbols"] == pytest.approx(94.5, abs=0.2)
