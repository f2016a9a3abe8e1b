"""Real transmitters: frames with a preamble, faults between I and Q, and compression. All are simulated."""

from dataclasses import replace

import numpy as np
import pytest

import rxdsp
from rxdsp.modulation import random_symbols
from rxdsp.sim.bench import Bench
from tests.links import assert_true_to, config_in, error_db, through_stages

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FRAME, PREAMBLE = 16384, 1024
N = np.arange(4 * FRAME)
PREAMBLES = {
    "constant": np.full((2, len(N)), np.exp(0.25j * np.pi)),
    "tones": np.array([(-1.0) ** N, 1j**N]) * np.exp(0.25j * np.pi),
    "header": random_symbols("qpsk", (2, FRAME), np.random.default_rng(0))[:, N % FRAME],
    "bright": np.random.default_rng(0).choice([-1, 1], FRAME)[[N % FRAME] * 2] * (3 + 3j) / np.sqrt(10),
    "gap": np.zeros((2, len(N))),
}
BLIND = "signal.reference=decisions"
LINEAR = ("signal.baud_gbd=50", "simulation.sample_rate_gsps=100", "simulation.samples=120000", "ppe={}")
LINEAR += ("simulation.launch_dbm=-20", "simulation.step_km=40")
LONG_STEP = "simulation.step_km=0.5"  # an eighth of a cell: these long patterns are slow to propagate
NO_FIBRE = ("link.spans=[]", "simulation.losses=[]")
FAULTS = {"skew_ps": [5, -2.5], "gain_db": [1, -0.7], "quadrature_deg": [5, -8]}
FAULTY = tuple(f"simulation.transmitter.{key}={values}" for key, values in FAULTS.items())


def bench_in(folder, preamble, *overrides, drive=0.0):
    config = config_in(folder, *overrides)
    symbols = random_symbols(config.signal.modulation, (2, len(N)), np.random.default_rng(1))
    symbols = np.where(N % FRAME < PREAMBLE, PREAMBLES[preamble], symbols) if preamble else symbols
    np.save(folder / "sent.npy", symbols[: config.simulation.polarisations])
    return Bench(config, np.sin(drive * symbols.real) + 1j * np.sin(drive * symbols.imag) if drive else symbols)


def findings(bench, capture=None):
    return through_stages(bench.config, capture or bench.capture(0), "phase").meta["quality"]


@pytest.mark.parametrize(
    ("preamble", "overrides"),
    [
        ("tones", ["signal.modulation=qpsk", "simulation.polarisations=1", "simulation.snr_db=12", *NO_FIBRE]),
        ("tones", ["signal.modulation=qpsk", "signal.roll_off=0.5", "simulation.snr_db=12", *NO_FIBRE]),
        ("constant", ["signal.modulation=64qam", "simulation.snr_db=25", "simulation.offset_ghz=0", *NO_FIBRE]),
        ("header", ["simulation.linewidth_hz=1e5"]),
        ("gap", []),
    ],
)
def test_blind_mode_locks_on_frames_and_leaves_their_preambles_out(tmp_path, preamble, overrides):
    bench = bench_in(tmp_path, preamble, BLIND, *LINEAR, *overrides)
    found = findings(bench)
    assert found["snr_db"] == pytest.approx([bench.settings.snr_db] * bench.settings.polarisations, abs=0.5)
    assert 0.88 < found["traffic_fraction"] < 1 - 0.7 * PREAMBLE / FRAME


@pytest.mark.parametrize("preamble", ["constant", "gap"])
def test_a_known_frame_keeps_the_mean_that_it_sends(tmp_path, preamble):
    found = findings(bench_in(tmp_path, preamble, *LINEAR))
    assert min(found["snr_db"]) > 21.5 and "mean" not in found["reference"] and not found["doubts"]


def test_a_header_that_is_brighter_than_the_traffic_gives_a_true_profile(tmp_path):
    bench = bench_in(tmp_path, "bright", "simulation.launch_dbm=9", "ppe.step_km=4", LONG_STEP)
    assert_true_to(rxdsp.estimate(bench.config, bench.capture(0)), bench.truth(), 0.2)


def test_a_bright_header_in_a_short_frame_is_warned_of(tmp_path):
    symbols = random_symbols("16qam", (2, 2048), np.random.default_rng(1))
    symbols[:, :256] = PREAMBLES["bright"][:, :256]
    far = "link.spans=[{length_km=80, dispersion_ps_nm_km=17, gamma_per_w_km=1.3, count=5}]", "simulation.step_km=2"
    quick = "ppe.step_km=20", "ppe.refine=false", "simulation.samples=80000", "simulation.launch_dbm=3"
    bench = Bench(config_in(tmp_path, *far, *quick), symbols)
    assert "header is brighter" in "".join(rxdsp.estimate(bench.config, bench.capture(0), reference=symbols).warnings)


def test_one_polarisation_on_four_channels_is_decided(tmp_path):
    bench = bench_in(tmp_path, "tones", BLIND, *LINEAR, "signal.modulation=qpsk", "simulation.polarisations=1")
    lit = bench.capture(0)
    dark = np.random.default_rng(0).normal(0, 0.1 * lit.samples.std(), lit.samples.shape)
    found = findings(
        bench, replace(lit, samples=np.vstack([0.8 * lit.samples - 0.6 * dark, 0.6 * lit.samples + 0.8 * dark]))
    )
    assert found["snr_db"] == pytest.approx([22], abs=1)


def test_iq_faults_are_measured_back_to_back_and_cost_no_snr(tmp_path):
    bench = bench_in(tmp_path, None, *LINEAR, *NO_FIBRE, *FAULTY, "simulation.snr_db=18")
    profile = rxdsp.estimate(bench.config, bench.capture(0))
    for key, tolerance in (("skew_ps", 0.1), ("gain_db", 0.05), ("quadrature_deg", 0.3)):
        assert profile.calibration["transmitter"][key] == pytest.approx(FAULTS[key], abs=tolerance)
    assert np.mean(profile.receiver["snr_db"]) > 17.6 and not profile.warnings
    assert "skew +5.0" in profile.summary() or "skew +4.9" in profile.summary()


def test_with_no_offset_the_two_ends_faults_are_said_to_be_mixed(tmp_path):
    homodyne = (*LINEAR, *NO_FIBRE, *FAULTY, "simulation.offset_ghz=0", "simulation.snr_db=18")
    found = findings(bench_in(tmp_path, None, *homodyne))
    assert found["iq_faults_mixed"] and np.mean(found["snr_db"]) > 17.5
    known = ("receiver.skew_ps=[0,0,0,0]", "receiver.gain_db=[0,0,0,0]", "receiver.quadrature_deg=[0,0]")
    found = findings(bench_in(tmp_path, None, *homodyne, *known))
    assert not found["iq_faults_mixed"] and found["transmitter"]["skew_ps"] == pytest.approx(FAULTS["skew_ps"], abs=0.1)


def test_blind_mode_decides_through_iq_faults_and_compression(tmp_path):
    found = findings(bench_in(tmp_path, "tones", BLIND, *LINEAR, *NO_FIBRE, *FAULTY, "simulation.snr_db=18"))
    assert found["symbol_error_rate"] < 0.003 and np.mean(found["snr_db"]) > 17.5
    assert sorted(np.abs(found["transmitter"]["skew_ps"])) == pytest.approx([2.5, 5], abs=0.1)
    dense = ("signal.modulation=64qam", "simulation.snr_db=26")
    assert findings(bench_in(tmp_path, None, BLIND, *LINEAR, *dense, drive=0.85))["symbol_error_rate"] < 0.002


def test_a_link_at_its_fec_limit_is_decided_with_its_true_snr(tmp_path):
    found = findings(bench_in(tmp_path, None, BLIND, *LINEAR, "simulation.snr_db=13.2"))
    assert found["symbol_error_rate"] > 0.06 and not found["doubts"]
    assert found["snr_db"] == pytest.approx([13.2] * 2, abs=0.5)


def test_a_blind_profile_of_framed_traffic_from_a_skewed_transmitter_is_true(tmp_path):
    faulty = (
        "simulation.transmitter.skew_ps=[2,2]",
        "simulation.launch_dbm=9",
        "simulation.snr_db=28",
        "ppe.step_km=4",
    )
    bench = bench_in(tmp_path, "constant", BLIND, *faulty, "simulation.samples=170000", LONG_STEP)
    profile = rxdsp.estimate(bench.config, bench.capture(0))
    assert_true_to(profile, bench.truth(), 0.2)
    assert abs(np.mean(error_db(profile, bench.truth()))) < 0.08
