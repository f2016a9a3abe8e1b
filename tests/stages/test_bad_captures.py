"""A bad capture is rejected with its cause, and changes nothing."""

from dataclasses import replace

import numpy as np
import pytest

import rxdsp
from rxdsp.errors import CaptureError
from rxdsp.sim.source import simulate
from tests.links import config_in, through_stages


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bench")
    return folder, simulate(config_in(folder)).captures


def changed(samples, where, value):
    samples = samples.astype(np.float32)
    samples[where] = value
    return samples


def noise(shape):
    return np.random.default_rng(0).normal(0, 20, shape)


SPOILED = {
    "looks like noise": lambda x: noise(x.shape),
    "constant": np.zeros_like,
    "NaN": lambda x: changed(x, np.s_[2, 1000], np.nan),
    "too short": lambda x: x[:, :5000],
    "channel is missing": lambda x: x[:3],
    "channel 3 is dead": lambda x: changed(x, np.s_[2], 7),
    "channel 2 is dead": lambda x: changed(x, np.s_[1], noise(x.shape[1])),
    "do not pair": lambda x: x[[0, 0, 2, 3]],
    "file is whole": lambda x: changed(x, np.s_[:, 240_000:], 0),
    "33% of the capture, from 67% of the way in": lambda x: changed(x, np.s_[:, 200_000:], 0),
    "missing from 3[0-4]% of the capture, first 6[6-9]%": lambda x: changed(x, np.s_[:, 200_000:], noise((4, 100_000))),
    r"Channel 2 holds the value 9.9e\+37 at sample 1,001": lambda x: changed(x, np.s_[1, 1000], 9.9e37),
    "Check the sample type": lambda x: x * 1e-301,
    "Save them as int8": lambda x: x.view("u1"),
    "Save them as uint16": lambda x: ((x.astype("i4") + 128) * 256).astype("u2").view("i2"),
    "light steady": lambda x: changed(x, np.s_[:, 40_000:60_000], noise((4, 20_000))),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("cause", SPOILED)
def test_a_spoiled_capture_is_rejected_with_its_cause(bench, cause):
    folder, captures = bench
    with pytest.raises(CaptureError, match=cause):
        through_stages(config_in(folder), replace(captures[0], samples=SPOILED[cause](captures[0].samples)))


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("signal.baud_gbd=100", "symbol rate is 96 GBd"),
        ("signal.baud_gbd=96.1", "symbol rate"),
        ("signal.baud_gbd=64", "symbol rate is 96 GBd"),
        ("capture.sample_rate_gsps=200", "sample rate is 256"),
        (
            "link.spans=[{length_km=44,dispersion_ps_nm_km=17,gamma_per_w_km=1.3}]",
            "40 km more fibre. A span may be missing",
        ),
        ("link.spans=[{length_km=4000,dispersion_ps_nm_km=17,gamma_per_w_km=1.3}]", "metres"),
    ],
)
def test_a_wrong_config_is_pointed_at(bench, override, cause):
    folder, captures = bench
    config = config_in(folder, "capture.sample_rate_gsps=256", override)
    with pytest.raises(CaptureError, match=cause):
        through_stages(config, replace(captures[0], sample_rate_hz=None), "phase")


@pytest.mark.parametrize("symbols", [8192, 5000])
def test_another_pattern_is_named(bench, tmp_path, symbols):
    simulate(config := config_in(tmp_path, "simulation.seed=9", f"simulation.pattern_symbols={symbols}"))
    with pytest.raises(CaptureError, match="from another pattern"):
        through_stages(config, bench[1][0])


def test_a_sample_rate_is_never_guessed(bench):
    folder, captures = bench
    with pytest.raises(CaptureError, match=r"Set capture\.sample_rate_gsps"):
        through_stages(config_in(folder), replace(captures[0], sample_rate_hz=None))
    with pytest.raises(CaptureError, match="states a sample rate of 256"):
        through_stages(config_in(folder, "capture.sample_rate_gsps=200"), captures[0])


def test_rejected_captures_are_counted_and_change_nothing(bench):
    folder, (first, second) = bench
    bad = replace(first, samples=np.zeros_like(first.samples))
    clean, mixed = (rxdsp.estimate(config_in(folder), c) for c in ([first, second], [bad, first, bad, second]))
    assert (mixed.captures_used, mixed.captures_rejected) == (2, 2)
    np.testing.assert_array_equal(mixed.power_dbm, clean.power_dbm)


def test_clipping_is_reported(bench):
    folder, captures = bench
    top = 2 * captures[0].samples.std()
    profile = rxdsp.estimate(config_in(folder), replace(captures[0], samples=captures[0].samples.clip(-top, top)))
    assert profile.receiver["clipped_fraction"] == pytest.approx(0.045, abs=0.01)
    assert "clipped" in profile.warnings[0]
