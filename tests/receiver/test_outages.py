"""Whether light arrives, when a capture cannot be used."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from rxdsp.capture import Capture, as_lanes
from rxdsp.config.simulation import Cut
from rxdsp.errors import SignalError
from rxdsp.incidents.outage import outage_of
from rxdsp.modulation import random_symbols
from rxdsp.sim.source import open_bench
from tests.links import config_in, through_stages

BLIND = ("signal.reference=decisions", "simulation.step_km=2", "simulation.launch_dbm=5")


def outage(config, capture, last="phase"):
    with pytest.raises(SignalError) as raised:
        through_stages(config, capture, last)
    return outage_of(raised.value)


@pytest.mark.parametrize("snr_db", [8, 4])
def test_traffic_with_too_many_wrong_decisions_is_degraded(tmp_path, snr_db):
    config = config_in(tmp_path, *BLIND, f"simulation.snr_db={snr_db}")
    assert outage(config, open_bench(config).capture(0)) == "signal-degraded"


@pytest.mark.parametrize("symbols", [4096, 150_000])
def test_traffic_in_place_of_the_pattern_is_degraded(tmp_path, symbols):
    other = "simulation.seed=77", f"simulation.pattern_symbols={symbols}"
    open_bench(config := config_in(tmp_path))
    assert outage(config, open_bench(config_in(tmp_path, *BLIND, *other)).capture(0)) == "signal-degraded"


@pytest.mark.parametrize("mode", [(), BLIND], ids=["pattern", "blind"])
def test_noise_is_a_lost_signal_also_where_a_filter_gives_it_the_signals_spectrum(tmp_path, mode):
    cut = open_bench(config := config_in(tmp_path, *mode)).capture(0, faults=(Cut(),))
    white = np.random.default_rng(0).normal(size=cut.samples.shape)
    filtered = signal.sosfilt(signal.butter(8, 50e9, fs=256e9, output="sos"), white) + 0.05 * white[::-1]
    assert [outage(config, capture) for capture in (cut, replace(cut, samples=filtered))] == ["signal-lost"] * 2


@pytest.mark.parametrize("mode", [(), BLIND[:1]], ids=["pattern", "blind"])
@pytest.mark.parametrize(("signal_share", "kind"), [(0, "signal-lost"), (0.85, "signal-degraded")])
def test_symbols_are_told_from_noise_by_their_moments(tmp_path, mode, signal_share, kind):
    open_bench(config_in(tmp_path))
    rng, config = np.random.default_rng(77), config_in(tmp_path, "capture.kind=symbols", *mode)
    traffic, noise = (random_symbols(name, (2, 8192), rng) for name in ("16qam", "gaussian"))
    record = as_lanes(signal_share**0.5 * traffic + (1 - signal_share) ** 0.5 * noise)
    assert outage(config, Capture(record, None, "module"), "align") == kind
