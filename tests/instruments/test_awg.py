import itertools
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rxdsp.config.bench import AwgSettings
from rxdsp.errors import ConfigError, RxdspError
from rxdsp.instruments.awg import make_pattern
from rxdsp.instruments.emulator.bench import EmulatedBench
from rxdsp.instruments.emulator.m8199a import M8199A
from rxdsp.instruments.emulator.server import Server
from rxdsp.instruments.waveform import fit, limits_of
from tests.instruments.rig import config_of, connect, play

INTERLEAVED = {"interleaved": True, "outputs": ["M2.DataOut1", "M2.DataOut2", "M3.DataOut1", "M3.DataOut2"]}


def received_symbols(lanes, rate_hz, signal):
    """A matched filter and a sampler, as a Fourier series evaluated at the symbol times."""
    field = np.array(lanes[0::2]) + 1j * np.array(lanes[1::2])
    f_baud = np.fft.fftfreq(field.shape[1], 1 / rate_hz) / signal.baud_hz
    edge = np.clip((abs(f_baud) - (1 - signal.roll_off) / 2) / signal.roll_off, 0, 1)
    count = field.shape[1] * signal.baud_hz / rate_hz
    assert count == pytest.approx(round(count), abs=1e-6)
    folded = np.zeros((round(count), len(field)), complex)
    np.add.at(
        folded, np.rint(f_baud * count).astype(int) % round(count), (np.fft.fft(field) * np.cos(np.pi / 2 * edge)).T
    )
    return np.fft.ifft(folded.T)


@pytest.mark.parametrize(
    "baud_gbd, awg",
    [
        (100, {"model": "M8194A"}),
        (80, {"model": "M8194A", "sample_rate_gsps": 96, "symbols": 1500}),
        (63.1, {"model": "M8194A", "symbols": 1023, "amplitude_v": 0.3}),
        (32, {"model": "M8195A", "symbols": 4096}),
        (25, {"model": "M8195A", "symbols": 4096, "divider": 2, "channels": [1, 4]}),
        (12.5, {"model": "M8195A", "symbols": 256, "divider": 4}),
        (64, {"model": "M8196A", "sample_rate_gsps": 92, "symbols": 1024}),
        (100, {"model": "M8199A", "symbols": 4096, "amplitude_v": 0.3}),
        (140, {"model": "M8199A", "symbols": 4096} | INTERLEAVED),
        (140, {"model": "M8199A", "symbols": 4096, "clock": "M2.ClkIn"} | INTERLEAVED),
    ],
)
def test_what_plays_is_the_pattern_with_no_seam(baud_gbd, awg):
    config = config_of(signal={"baud_gbd": baud_gbd}, awg=awg)
    with EmulatedBench(config) as bench:
        play(bench, config)
        pattern = play(bench, config)
        found = received_symbols(*bench.awg.playing, config.signal)
    sent = np.tile(pattern.symbols, pattern.fit.repeats)
    assert abs(found * (np.vdot(found, sent) / np.vdot(found, found)) - sent).max() < 0.03
    assert abs(pattern.codes.astype(int)).max() == 127


def assert_plays(awg, pattern):
    lanes, rate_hz = awg.playing
    assert np.allclose(np.array(lanes) * 254 / 0.5, pattern.codes)
    assert rate_hz == pytest.approx(pattern.fit.rate_hz, rel=1e-12)


def test_an_m8195a_goes_from_any_memory_layout_to_any_other():
    layouts = [{}, {"channels": [1, 4]}, {"divider": 2, "channels": [1, 4]}, {"divider": 4}]
    configs = [config_of(signal={"baud_gbd": 12.5}, awg={"model": "M8195A", "symbols": 256} | one) for one in layouts]
    with EmulatedBench(configs[0]) as bench:
        for config in itertools.chain(*itertools.permutations(configs, 2)):
            assert_plays(bench.awg, play(bench, config))
            assert bench.awg.values["INSTrument:MEMory:EXTended:RDIVider"] == f"DIV{config.awg.divider or 1}"


def test_the_emulated_m8195a_takes_a_layout_only_as_a_whole():
    with EmulatedBench(config_of(awg={"model": "M8195A"})) as bench, connect(bench, "awg") as link:
        link.write(":INST:DACM DUAL;:TRAC4:MMOD EXT")
        assert link.query(":SYST:ERR?").startswith("-221") and link.query(":INST:DACM?") == "SING"
        link.write(":INST:DACM DUAL;:TRAC4:MMOD EXT;:INST:MEM:EXT:RDIV DIV2")
        assert link.query(":SYST:ERR?").startswith("0,")


def play_m8199a(awg, baud_gbd=140, **settings):
    with closing(Server(awg, 0)) as server:
        config = config_of(signal={"baud_gbd": baud_gbd}, awg={"symbols": 1024} | INTERLEAVED | settings)
        return play(SimpleNamespace(servers={"awg": server}), config)


@pytest.mark.parametrize("clock", ["M1.ClkGen", "M2.ClkGen", "M2.ClkIn"])
@pytest.mark.parametrize("software", [(1, 0, 9), (1, 1, 3), (1, 2, 52), (1, 2, 61), (1, 3, 0), (1, 10, 0)], ids=str)
def test_both_modules_of_an_m8199a_play_with_any_clock_and_software(clock, software):
    awg = M8199A(True, clock, software)
    assert_plays(awg, play_m8199a(awg))


@pytest.mark.parametrize(
    "product, settings, said",
    [
        ("M8199B", {}, "M2 is an M8199B"),
        ("M8199A", {"outputs": ["M2.DataOut1", "M2.DataOut2", "M4.DataOut1", "M4.DataOut2"]}, "no module M4"),
        ("M8199A", {"clock": "M2.ClkIn"}, r"Leave awg\.clock out"),
        ("M8199A", {"sample_rate_gsps": 259}, "200 to 256"),
    ],
)
def test_an_m8199a_that_is_not_as_configured_is_left_playing(product, settings, said):
    awg = M8199A(True)
    pattern = play_m8199a(awg)
    awg.product = product
    with pytest.raises(ConfigError, match=said):
        play_m8199a(awg, **settings)
    assert_plays(awg, pattern)


@pytest.mark.parametrize("interleaved, baud_gbd", [(True, 140), (False, 100)])
def test_an_m8199a_in_the_other_mode_is_named_and_left_playing(interleaved, baud_gbd):
    awg, outputs = M8199A(interleaved), INTERLEAVED["outputs"]
    pattern = play_m8199a(awg, baud_gbd, interleaved=interleaved, outputs=outputs)
    with pytest.raises(ConfigError, match=f"Set awg.interleaved = {str(interleaved).lower()}"):
        play_m8199a(awg, 100, interleaved=not interleaved, outputs=outputs)
    assert_plays(awg, pattern)


@pytest.mark.parametrize("software", [(1, 0, 9), (1, 2, 52), (1, 5, 0)], ids=str)
def test_an_m8199a_that_fails_to_start_is_stopped_and_started_again(software):
    awg = M8199A(True, software=software)
    awg.start_errors = ["Hardware error: M3 did not start"] * 3
    pattern = play_m8199a(awg)
    assert not awg.start_errors
    assert_plays(awg, pattern)


@pytest.mark.parametrize("error, tries, said", [("MCLK PLL unlocked", 1, "sample clock"), ("No sync", 4, "4 tries")])
def test_an_m8199a_that_cannot_start_says_why(error, tries, said):
    awg = M8199A(True)
    awg.start_errors = [error] * 9
    with pytest.raises(RxdspError, match=f"{said}.*{error}"):
        play_m8199a(awg)
    assert len(awg.start_errors) == 9 - tries and awg.playing is None


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.sampled_from(["M8194A", "M8195A", "M8196A", "M8199A"]), st.integers(100, 580), st.integers(1000, 30000))
def test_any_period_fits_whole(model, baud_tenths, symbols):
    signal, limits = config_of(signal={"baud_gbd": baud_tenths / 10}).signal, limits_of(model, AwgSettings())
    fitted = fit(signal, limits, symbols, None)
    assert fitted.samples % limits.granularity == 0 and fitted.samples <= limits.max_samples
    assert fitted.samples / fitted.rate_hz == pytest.approx(symbols * fitted.repeats / signal.baud_hz, rel=1e-12, abs=0)
    assert any(low - 1e-6 <= fitted.rate_hz / 1e9 <= high + 1e-6 for low, high in limits.bands_gsps)
    assert fitted.rate_hz >= 1.1 * signal.baud_hz * (1 - 1e-9)


@pytest.mark.parametrize(
    "baud_gbd, awg, text",
    [
        (64, {}, r"needs 70\.4 GSa/s"),
        (32, {"symbols": 1 << 20}, "does not fit"),
        (32, {"sample_rate_gsps": 40}, r"53\.76 to 65"),
        (31.997, {"sample_rate_gsps": 64, "symbols": 4096}, "do not close"),
        (32, {"interleaved": True}, "M8199A"),
    ],
)
def test_what_cannot_fit_is_refused(baud_gbd, awg, text):
    config = config_of(signal={"baud_gbd": baud_gbd}, awg=awg)
    with pytest.raises(ConfigError, match=text):
        make_pattern(config, config.awg, "M8195A")


def lane_response(folder, **awg):
    plain, shaped = (config_of(folder, awg={"symbols": 4096} | extra) for extra in ({}, awg))
    patterns = [make_pattern(config, config.awg, "M8194A") for config in (plain, shaped)]
    before, after = (np.fft.rfft(pattern.codes) for pattern in patterns)
    f_ghz = np.fft.rfftfreq(patterns[0].fit.samples, 1e9 / patterns[0].fit.rate_hz)
    bands = [abs(f_ghz - centre_ghz) < 0.2 for centre_ghz in (0, 16, 32)]
    gains = np.array([np.vdot(before[:, b], after[:, b]) / np.vdot(before[:, b], before[:, b]) for b in bands])
    return 20 * np.log10(abs(gains[1:] / gains[0])), np.degrees(np.angle(gains[1:]))


def test_pre_emphasis_is_a_parabola_in_db(tmp_path):
    assert lane_response(tmp_path, pre_emphasis_db=6)[0] == pytest.approx([1.5, 6], abs=0.1)


def test_a_measured_response_is_inverted_up_to_the_limit(tmp_path):
    (tmp_path / "driver.csv").write_text("GHz,dB,degrees\n0.0,10.0,0\n16.0,7.0,-20\n32.0,-2.0,-40\n48.0,-20.0,-60\n")
    gain_db, phase_deg = lane_response(tmp_path, response="driver.csv", max_boost_db=8)
    assert gain_db == pytest.approx([3, 8], abs=0.1) and phase_deg == pytest.approx([20, 40], abs=1)


def test_an_existing_reference_is_played_and_never_replaced(tmp_path):
    symbols = np.exp(2j * np.pi * np.random.default_rng(0).random((2, 512))).astype(np.complex64)
    np.save(tmp_path / "sent.npy", symbols)
    config = config_of(tmp_path, {"reference": "sent.npy"}, awg={})
    pattern = make_pattern(config, config.awg, "M8194A")
    assert not pattern.is_new and np.array_equal(pattern.symbols, symbols)
    with pytest.raises(ConfigError, match="name a new one"):
        make_pattern(config, AwgSettings(symbols=1024), "M8194A")


def test_a_refusal_by_the_awg_names_the_command():
    config = config_of(awg={"symbols": 1024, "amplitude_v": 3})
    with EmulatedBench(config) as bench, pytest.raises(ConfigError, match=r"AMPLitude 3.*-222"):
        play(bench, config)


def test_the_emulated_awg_keeps_to_its_granularity_and_length():
    with EmulatedBench(config_of()) as bench, connect(bench, "awg") as link:
        assert link.query(":TRAC1:DEF 1,200;:SYST:ERR?").startswith("-222")
        link.write(":TRAC1:DEF 1,128;:TRAC1:DATA 1,64,", b"\n;" * 64)
        assert link.query(":SYST:ERR?").startswith("-223")
        link.write(":TRAC1:DATA 1,0,", b"\n;" * 64)
        assert link.query(":SYST:ERR?").startswith("0,") and bench.awg.memory[1].tobytes() == b"\n;" * 64
