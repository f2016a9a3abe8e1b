"""Decisions against the symbols that the simulator sent, which the receiver is not told."""

import numpy as np
import pytest
from scipy import fft

from rxdsp.errors import CaptureError
from rxdsp.modulation import shape_pulses
from rxdsp.monitor.averager import Averager
from rxdsp.sim.bench import Bench
from rxdsp.sim.source import simulate
from rxdsp.sim.transmitter import on_subcarriers
from tests.links import config_in, through_stages

LINEAR = ("simulation.launch_dbm=-20", "simulation.captures=1", "simulation.step_km=20")


def decided(folder, *overrides, told=()):
    simulated = simulate(config_in(folder, *LINEAR, *overrides))
    config = config_in(folder, *overrides, "signal.reference=decisions", *told)
    return through_stages(config, simulated.captures[0], "phase"), simulated.pattern


def matched_symbols(waveform, signal):
    """A root-raised-cosine filter, and then every other sample."""
    beyond = (abs(fft.fftfreq(waveform.shape[1], 0.5)) - (1 - signal.roll_off) / 2) / signal.roll_off
    return fft.ifft(fft.fft(waveform) * np.cos(np.pi / 2 * beyond.clip(0, 1)))[:, ::2]


def is_rebuilt(packet, sent):
    """Whether a stretch of the decided waveform is the `sent` period, with both rows at one delay."""
    rebuilt = packet.arrays["sent.decisions.likeliest"][:, 100_000:108_192]
    overlaps = abs(fft.ifft(fft.fft(sent) * fft.fft(rebuilt, sent.shape[1]).conj()[:, None])).max(axis=1)
    return overlaps.min(axis=0).max() > 0.95 * np.linalg.norm(rebuilt[0]) ** 2 * sent.std() / rebuilt.std()


def error_rate(decisions, pattern):
    """The share of one row that is nearer another point, at the row, delay and quarter turn that fit best."""
    overlap = fft.ifft(fft.fft(pattern) * fft.fft(decisions[: pattern.shape[1]]).conj())
    row, delay = np.unravel_index(np.argmax(abs(overlap)), overlap.shape)
    turn = 1j ** -np.rint(np.angle(overlap[row, delay]) / (np.pi / 2))
    sent, points = np.resize(np.roll(pattern[row], -delay), len(decisions)) * turn, np.unique(pattern.round(4))
    decisions = decisions * np.sqrt(np.mean(abs(sent) ** 2) / np.mean(abs(decisions) ** 2))
    return np.mean(abs(points[abs(decisions[:, None] - points).argmin(axis=1)] - sent) > 1e-3)


@pytest.mark.parametrize(
    "overrides",
    [
        [
            "signal.modulation=qpsk",
            "simulation.snr_db=9",
            "simulation.scope.wiring=[-3,1,4,-2]",
            "simulation.offset_ghz=-4.5",
        ],
        [
            "signal.modulation=16qam",
            "simulation.snr_db=16",
            "simulation.scope.clock_ppm=-50",
            "simulation.polarisations=1",
        ],
        ["signal.modulation=8qam", "simulation.snr_db=12.5"],
        ["signal.modulation=64qam", "simulation.snr_db=22.5", "simulation.scope.skew_ps=[0,1,0.5,-1]"],
        ["signal.modulation=pcs64qam", "simulation.shaping_nu=0.06", "simulation.snr_db=18.5", "signal.roll_off=0.05"],
    ],
    ids=lambda overrides: overrides[0],
)
def test_the_estimated_error_rate_is_the_true_one(tmp_path, overrides):
    packet, pattern = decided(tmp_path, *overrides)
    likeliest = matched_symbols(packet.arrays["sent.decisions.likeliest"], config_in(tmp_path, *overrides).signal)
    true_rate = np.mean([error_rate(row, pattern) for row in likeliest])
    assert 0.001 < true_rate < 0.03
    assert packet.meta["quality"]["symbol_error_rate"] == pytest.approx(true_rate, rel=0.35)


ROUGH = ("simulation.pmd_ps_sqrt_km=4", "simulation.linewidth_hz=3e5", "simulation.step_km=4")


@pytest.mark.parametrize(
    ("snr_db", "overrides"),
    [
        (13.2, ["simulation.linewidth_hz=3e5"]),
        (14, [*ROUGH, "simulation.pilot_spacing=32"]),
        (18.5, [*ROUGH, "signal.modulation=pcs64qam", "simulation.shaping_nu=0.04"]),
        (14, ["signal.subcarriers=4", "signal.reference_rate_gsps=192", "simulation.pilot_spacing=32"]),
    ],
    ids=["fec limit", "pmd", "shaped with pmd", "subcarriers"],
)
def test_a_deployed_link_is_decided_with_the_snr_that_its_pattern_gives(tmp_path, snr_db, overrides):
    link = (f"simulation.snr_db={snr_db}", "simulation.pattern_symbols=32768", *overrides)
    simulated = simulate(config := config_in(tmp_path, *LINEAR, *link))
    blind = config_in(tmp_path, *(one for one in link if "reference_rate" not in one), "signal.reference=decisions")
    known, found = (through_stages(one, simulated.captures[0], "phase").meta["quality"] for one in (config, blind))
    assert found["symbol_error_rate"] > 0.02
    assert np.mean(found["snr_db"]) == pytest.approx(np.mean(known["snr_db"]), abs=0.5)


@pytest.mark.parametrize(("sent", "told"), [("64qam", "16qam"), ("16qam", "qpsk"), ("qpsk", "64qam")])
def test_the_wrong_format_is_refused(tmp_path, sent, told):
    with pytest.raises(CaptureError, match=r"signal\.modulation"):
        decided(tmp_path, f"signal.modulation={sent}", told=[f"signal.modulation={told}"])


def test_pilots_do_not_make_8qam_look_like_another_format(tmp_path):
    link = ("signal.modulation=8qam", "simulation.pilot_spacing=8", "simulation.snr_db=11", "simulation.seed=2")
    assert 0.02 < decided(tmp_path, *link, "simulation.samples=272000")[0].meta["quality"]["symbol_error_rate"] < 0.06


def test_dense_subcarriers_follow_a_polarisation_that_turns_fast(tmp_path):
    link = ("signal.modulation=64qam", "signal.subcarriers=4", "simulation.snr_db=20", "simulation.samples=500000")
    link += ("signal.reference=decisions", "simulation.pattern_symbols=32768")
    benches = (Bench(config_in(tmp_path, *LINEAR, *link, f"simulation.rotation_rad_s={rate}")) for rate in (0, 4e5))
    still, turning = (through_stages(one.config, one.capture(0), "phase").meta["quality"] for one in benches)
    assert turning["symbol_error_rate"] < 1.5 * still["symbol_error_rate"]


@pytest.mark.parametrize(("seed", "pilots"), [(1, ["simulation.pilot_spacing=64"]), (2, []), (3, [])])
def test_two_wide_subcarriers_behind_much_pmd_are_joined_as_they_were_sent(tmp_path, seed, pilots):
    link = ("signal.subcarriers=2", *pilots, "simulation.pattern_symbols=32768")
    link += ("signal.reference=decisions", "simulation.pmd_ps_sqrt_km=2.7", "simulation.step_km=2")
    bench = Bench(config_in(tmp_path, *LINEAR, *link, f"simulation.seed={seed}", "simulation.snr_db=16"))
    packet = through_stages(bench.config, bench.capture(0), "phase")
    assert is_rebuilt(packet, on_subcarriers(bench.pattern, 2, 0.1, 65536))


OLD_FIBRE = ("signal.modulation=qpsk", "signal.reference=decisions", "simulation.pattern_symbols=32768")
OLD_FIBRE += ("simulation.pmd_ps_sqrt_km=2", "simulation.snr_db=8", "simulation.captures=1", "simulation.step_km=1")


@pytest.mark.parametrize("seed", [2, 3])
def test_the_kerr_effect_times_y_against_x_where_no_pilots_show(tmp_path, seed):
    bench = Bench(config_in(tmp_path, *OLD_FIBRE, f"simulation.seed={seed}"))
    packet = through_stages(bench.config, bench.capture(0), "phase")
    assert packet.meta["quality"]["doubts"] == {}
    assert is_rebuilt(packet, shape_pulses(bench.pattern, 0.1, 65536))


def test_where_nothing_times_y_the_error_bars_allow_for_the_kerr_effect_that_may_be_lost(tmp_path):
    bench = Bench(config_in(tmp_path, *OLD_FIBRE, "simulation.launch_dbm=-10", "ppe.step_km=8"))
    averager = Averager(bench.config)
    averager.add(packet := through_stages(bench.config, bench.capture(0)))
    totals = averager.snapshot().shown.totals
    assert "error bars are wider" in packet.meta["quality"]["doubts"]["timing"]
    assert 0.1 < totals.decision_error / totals.weight < 0.35
