"""The simulated bench, against physical laws and a slow receiver written out here."""

import numpy as np
import pytest

from rxdsp.config import parse_config
from rxdsp.config.simulation import Ageing, LaunchChange, Loss
from rxdsp.errors import ConfigError
from rxdsp.link import beta2_ps2, dispersion_phase_rad
from rxdsp.modulation import rrc_response, shape_pulses
from rxdsp.sim.bench import Bench
from rxdsp.sim.frontend import LANE_RMS_V

BAUD_HZ, SYMBOLS = 32e9, 1024
SPAN = {"length_km": 40, "dispersion_ps_nm_km": 17, "gamma_per_w_km": 1.3}


def make_config(spans=0, signal=None, **simulation):
    """By default a capture is exactly eight periods at 2 samples per symbol, and starts on symbol 0."""
    base = {"baud_gbd": 32, "roll_off": 0.1, "carrier_thz": 193.4, "modulation": "16qam", "reference": "p.npy"}
    usual = {"pattern_symbols": SYMBOLS, "samples": 16 * SYMBOLS, "sample_rate_gsps": 64, "scramble": False}
    tables = {"signal": base | (signal or {}), "link": {"spans": [SPAN] * spans}, "simulation": usual | simulation}
    return parse_config(tables)


def field_of(bench, number=0):
    lanes = bench.capture(number).samples.astype(float) / LANE_RMS_V
    return (lanes[0::2] + 1j * lanes[1::2]) / np.sqrt(2)


def error_db(actual, expected):
    return 10 * np.log10(np.sum(abs(actual - expected) ** 2) / np.sum(abs(expected) ** 2))


def exact_field(symbols, t_s):
    """The Fourier series of the shaped pattern, summed term by term."""
    bins = np.arange(-SYMBOLS, SYMBOLS)
    terms = np.fft.fft(symbols)[:, bins % SYMBOLS] * rrc_response(bins / SYMBOLS, 0.1) / SYMBOLS
    return terms @ np.exp(2j * np.pi * np.outer(bins, t_s) * BAUD_HZ / SYMBOLS)


def matched_snr_db(bench, number=0):
    field, f_hz = field_of(bench, number), np.fft.fftfreq(16 * SYMBOLS, 1 / 64e9)
    undo = np.exp(-1j * dispersion_phase_rad(f_hz, beta2_ps2(bench.config.link.dispersion_ps_nm, 193.4)))
    received = np.fft.ifft(np.fft.fft(field) * undo * rrc_response(f_hz / BAUD_HZ, 0.1))[:, ::2]
    sent = np.tile(bench.pattern, 8)
    return -error_db(received, sent * np.vdot(sent, received) / np.vdot(sent, sent))


@pytest.mark.parametrize("polarisations", [1, 2])
def test_samples_follow_the_fourier_series_with_clock_and_carrier_offsets(polarisations):
    settings = {"sample_rate_gsps": 77.7, "samples": 3000, "offset_ghz": -2.5, "scope": {"clock_ppm": 300}}
    bench = Bench(make_config(polarisations=polarisations, **settings))
    t_s = np.arange(3000) / (77.7e9 * 1.0003)
    assert error_db(field_of(bench), exact_field(bench.pattern, t_s) * np.exp(-2j * np.pi * 2.5e9 * t_s)) < -80


def test_scope_faults_act_on_the_channels_they_name():
    scope = {"wiring": [3, -1, 4, 2], "gain_db": [0, 2, 0, 0], "skew_ps": [0, 0, 5, 0], "dc_rms": [0.3, 0, 0, 0]}
    bench = Bench(make_config(samples=1000, scope=scope | {"quadrature_deg": [10, 0]}))
    t_s = np.arange(1000) / 64e9
    (x, y), late_y = exact_field(bench.pattern, t_s) * 2**0.5, exact_field(bench.pattern, t_s - 5e-12)[1] * 2**0.5
    expected = [y.real + 0.3, -x.real * 10**0.1, late_y.imag, (x * np.exp(-1j * np.radians(10))).imag]
    assert error_db(bench.capture().samples / LANE_RMS_V, np.array(expected)) < -70


def test_transmitter_faults_act_on_q():
    faults = {"gain_db": [1, 0], "skew_ps": [3, 0], "quadrature_deg": [0, 5]}
    bench = Bench(make_config(samples=1000, transmitter=faults))
    t_s = np.arange(1000) / 64e9
    (x, y), late_x = exact_field(bench.pattern, t_s), exact_field(bench.pattern, t_s - 3e-12)[0]
    expected = np.array([x.real + 1j * 10**0.05 * late_x.imag, y.real + 1j * np.exp(1j * np.radians(5)) * y.imag])
    field = field_of(bench)
    assert error_db(field, expected * np.linalg.norm(field) / np.linalg.norm(expected)) < -70


@pytest.mark.parametrize("fault", [{"transmitter": {"droop_db": 3.01}}, {"scope": {"bandwidth_ghz": 16}}])
def test_droop_and_bandwidth_are_3_db_at_their_frequency(fault):
    clean, cut = (abs(np.fft.fft(field_of(Bench(make_config(**extra)))[0])) for extra in ({}, fault))
    edge, centre = 4 * SYMBOLS, 8
    assert 20 * np.log10(cut[edge] / clean[edge] * clean[centre] / cut[centre]) == pytest.approx(-3.01, abs=0.05)


def test_dgd_and_turning_polarisation():
    bench = Bench(make_config(samples=1000, dgd_ps=8, rotation_rad_s=5e7))
    t_s = np.arange(1000) / 64e9
    x, y = exact_field(bench.pattern, t_s - 4e-12)[0], exact_field(bench.pattern, t_s + 4e-12)[1]
    cos, sin = np.cos(5e7 * t_s), np.sin(5e7 * t_s)
    assert error_db(field_of(bench), np.array([cos * x - sin * y, sin * x + cos * y])) < -80


def test_phase_noise_has_the_linewidth():
    clean, noisy = (field_of(Bench(make_config(linewidth_hz=width, samples=50_000)))[0] for width in (0, 1e6))
    steps_rad = np.diff(np.unwrap(np.angle(noisy / clean)))
    assert np.var(steps_rad) * 64e9 / (2 * np.pi) == pytest.approx(1e6, rel=0.03)


@pytest.mark.parametrize("polarisations", [1, 2])
def test_snr_is_that_after_the_matched_filter(polarisations):
    assert matched_snr_db(Bench(make_config(snr_db=15, polarisations=polarisations))) == pytest.approx(15, abs=0.15)


def test_amplifier_noise_follows_the_58_db_rule():
    """OSNR in 12.5 GHz = 58 + launch - span loss - noise figure - 10 log10(spans)."""
    expected_db = 58 - 20 - 8 - 5 - 10 * np.log10(2) + 10 * np.log10(12.5 / 32)
    bench = Bench(make_config(spans=2, launch_dbm=-20, noise_figure_db=5))
    assert matched_snr_db(bench) == pytest.approx(expected_db, abs=0.2)


def test_nonlinear_noise_grows_2_db_per_db_and_neighbours_add_to_it():
    low, high = (matched_snr_db(Bench(make_config(spans=1, launch_dbm=dbm))) for dbm in (0, 3))
    assert low - high == pytest.approx(6, abs=0.1)
    crowded = Bench(make_config(spans=1, launch_dbm=3, wdm={"neighbours": 2, "spacing_ghz": 50}))
    assert 1 < high - matched_snr_db(crowded) < 5
    assert not np.array_equal(crowded.capture(0).samples, crowded.capture(1).samples)


def test_a_waveform_gives_the_same_light_as_its_symbols():
    config = make_config(spans=1)
    bench = Bench(config)
    awg = Bench(config, 37 * shape_pulses(bench.pattern, 0.1, SYMBOLS * 15 // 4), 120e9)
    assert error_db(field_of(awg), field_of(bench)) < -80


def test_a_loss_comes_and_goes_at_its_captures():
    loss = {"z_km": 10, "loss_db": 3}
    bench = Bench(make_config(spans=1, losses=[loss | {"appears_after": 1, "clears_after": 2}]))
    assert [bench.truth(number).losses for number in range(3)] == [(), ((10, 3),), ()]
    before, during, after = (bench.capture(number).samples for number in range(3))
    assert np.array_equal(before, after) and not np.allclose(before, during, atol=1e-4)
    assert np.array_equal(during, bench.capture(0, faults=[Loss(**loss)]).samples)


def test_true_power():
    config = make_config(spans=2, launch_dbm=[5, 7], loss_db_per_km=[0.2, 0], losses=[{"z_km": 50.5, "loss_db": 3}])
    truth = Bench(config).truth()
    assert truth.power_dbm([0, 20, 45, 60]) == pytest.approx([5, 1, 7, 4])
    assert truth.cell_power_dbm(np.array([50, 51])) == pytest.approx(10 * np.log10((10**0.7 + 10**0.4) / 2))
    assert truth.to_dict()["events"] == [
        {"kind": "amplifier", "z_km": 40, "gain_db": 10},
        {"kind": "loss", "z_km": 50.5, "loss_db": 3},
    ]


def test_traffic_never_repeats_and_a_delayed_pattern_is_one_sequence():
    traffic = Bench(make_config(signal={"reference": "decisions"}, pattern_symbols=None))
    both = np.concatenate([field_of(traffic, 0)[0], field_of(traffic, 1)[0]])
    correlation = abs(np.fft.ifft(abs(np.fft.fft(both)) ** 2))
    assert traffic.pattern is None and correlation[20:-20].max() < 0.05 * correlation[0]
    x, y = Bench(make_config(pattern_delay_symbols=100)).pattern
    assert np.array_equal(y, np.roll(x, 100))


def test_codes_clip_at_the_range():
    volts = Bench(make_config()).capture().samples
    codes = Bench(make_config(scope={"bits": 8, "range_rms": 1.5})).capture()
    assert codes.samples.dtype == np.int8
    assert codes.samples * codes.gain_v[0] == pytest.approx(np.clip(volts, -0.15, 0.15), abs=1.01 * codes.gain_v[0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"losses": [{"z_km": 41, "loss_db": 1, "appears_after": 5}]}, "not inside the link"),
        ({"launch_dbm": [1, 2]}, "2 values for 1 spans"),
        ({"scope": {"skew_ps": [1, 2]}}, "needs 4 values"),
        ({"scope": {"wiring": [1, 1, 3, 4]}}, "each lane once"),
        ({"signal": {"modulation": "32qam"}}, "square QAM"),
        ({"signal": {"reference_repeats": False}}, "shorter than a simulated capture"),
    ],
)
def test_a_bad_simulation_is_refused_with_its_cause(settings, message):
    with pytest.raises(ConfigError, match=message):
        Bench(make_config(spans=1, **settings)).capture()


@pytest.mark.parametrize(
    ("shares", "launches_dbm"),
    [(0, [11, 10, 9.5]), (1, [11, 9, 6.5]), ([0, 0.5, 1], [11, 9.5, 7]), ([1, 1, 0], [11, 9, 9.5])],
)
def test_an_amplifier_passes_on_its_share_of_what_the_faults_do_to_its_input(shares, launches_dbm):
    faults = LaunchChange(span=1, change_db=1), Loss(z_km=20, loss_db=2), Ageing(span=2, db_per_km=0.05)
    truth = Bench(make_config(3, passed_share=shares)).truth(faults=(*faults, LaunchChange(span=3, change_db=-0.5)))
    assert truth.power_dbm([0, 40, 80]) == pytest.approx(launches_dbm)
