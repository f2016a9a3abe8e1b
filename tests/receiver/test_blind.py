"""Decisions against the symbols that the simulator sent, which the receiver is not told."""

import numpy as np
import pytest
from scipy import fft

from rxdsp.errors import CaptureError
from rxdsp.sim.source import simulate
from tests.links import config_in, through_stages

LINEAR = ("simulation.launch_dbm=-20", "simulation.captures=1", "simulation.step_km=20")


def decided(folder, *overrides, told=()):
    simulated = simulate(config_in(folder, *LINEAR, *overrides))
    config = config_in(folder, *overrides, "signal.reference=decisions", *told)
    return through_stages(config, simulated.captures[0], "phase"), simulated.pattern


def error_rate(decisions, pattern):
    """The share of one row that is nearer another point, at the row, delay and quarter turn that fit best."""
    overlap = fft.ifft(fft.fft(pattern) * fft.fft(decisions[: pattern.shape[1]]).conj())
    row, delay = np.unravel_index(np.argmax(abs(overlap)), overlap.shape)
    sent = np.resize(np.roll(pattern[row], -delay), len(decisions)) * 1j ** -np.rint(
        np.angle(overlap[row, delay]) / (np.pi / 2)
    )
    return np.mean(abs(decisions - sent / (2 * abs(sent.real).min())) > 0.6)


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
        ["signal.modulation=64qam", "simulation.snr_db=22.5", "simulation.scope.skew_ps=[0,1,0.5,-1]"],
        ["signal.modulation=pcs64qam", "simulation.shaping_nu=0.06", "simulation.snr_db=18.5", "signal.roll_off=0.05"],
    ],
    ids=lambda overrides: overrides[0],
)
def test_the_estimated_error_rate_is_the_true_one(tmp_path, overrides):
    packet, pattern = decided(tmp_path, *overrides)
    true_rate = np.mean([error_rate(row, pattern) for row in packet.arrays["sent.symbols"]])
    assert 0.001 < true_rate < 0.03
    assert packet.meta["quality"]["symbol_error_rate"] == pytest.approx(true_rate, rel=0.35)


@pytest.mark.parametrize(("sent", "told"), [("64qam", "16qam"), ("16qam", "qpsk"), ("qpsk", "64qam")])
def test_the_wrong_format_is_refused(tmp_path, sent, told):
    with pytest.raises(CaptureError, match=r"signal\.modulation"):
        decided(tmp_path, f"signal.modulation={sent}", told=[f"signal.modulation={told}"])
