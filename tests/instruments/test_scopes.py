"""The drivers against the emulated scopes, through PyVISA and real sockets."""

import itertools
import socket
import threading

import numpy as np
import pytest
from structlog.testing import capture_logs

from rxdsp.capture import Capture
from rxdsp.errors import ConfigError, RxdspError
from rxdsp.instruments.emulator.bench import EmulatedBench
from rxdsp.instruments.emulator.server import Server
from rxdsp.sim.truth import true_link
from rxdsp.sources.scope import LiveScope, dialect_of
from tests.instruments.bridges import Hislip, Vicp, bridge
from tests.instruments.rig import DIALECTS, config_of, connect, lit_bench, outcome, outcomes, scope_source

each_dialect = pytest.mark.parametrize("dialect", DIALECTS)


@pytest.fixture
def bench():
    with lit_bench() as bench:
        yield bench


def assert_is_shot(capture, bench, number, channels=(1, 2, 3, 4)):
    """The volts that reached the scope, within one step of an 8-bit ADC, wherever they were on the screen."""
    bench.optics.shots = number
    truth_v = bench.optics.volts(capture.samples.shape[1], capture.sample_rate_hz)[np.array(channels) - 1]
    volts = capture.samples * np.array(capture.gain_v)[:, None] + np.array(capture.offset_v)[:, None]
    assert truth_v.std() > 0.03
    assert abs(volts - truth_v)[abs(truth_v) < 0.14].max() < 0.5 / 256


def faulty_outcomes(address, **settings):
    """A loaded machine may time out of its own accord, so only the order of what came is certain."""
    *failed, capture = outcomes(address, timeout_s=1, **settings)
    assert failed and all("discarded" in reason for reason in failed)
    return capture


@each_dialect
@pytest.mark.parametrize("settings", [{}, {"bytes_per_sample": 1, "streaming": False}, {"bytes_per_sample": 2}])
def test_each_capture_is_a_new_shot_in_volts(bench, dialect, settings):
    captures = outcomes(bench.servers[dialect].address, captures=2, **settings)
    assert len(captures) == bench.optics.shots == 2
    for number, capture in enumerate(captures):
        assert capture.sample_rate_hz == 160e9 and capture.samples.shape[1] in (4000, 4002)
        assert_is_shot(capture, bench, number)
    assert any(b"\n" in capture.samples.tobytes() for capture in captures) or captures[0].samples.itemsize == 2


@each_dialect
def test_named_settings_and_the_channel_map_are_applied(bench, dialect):
    address = bench.servers[dialect].address
    (capture,) = outcomes(address, channels=[4, 2, 1, 3], points=6000, sample_rate_gsps=200, range_v=0.36)
    assert capture.sample_rate_hz == 200e9 and capture.samples.shape[1] in (6000, 6002)
    assert np.array(capture.gain_v) * 256**capture.samples.itemsize == pytest.approx(0.36)
    assert_is_shot(capture, bench, 0, (4, 2, 1, 3))


@each_dialect
def test_unnamed_settings_are_left_alone(bench, dialect):
    scope = bench.scopes[dialect]
    before = dict(scope.values)
    outcomes(bench.servers[dialect].address)
    transfer = ("HEADer", "WAVeform", "DATa", "WFMOutpre", "CHDR", "CORD", "DISPlay", "SELect", "TRACE", "STOPAfter")
    changed = [key for key, value in scope.values.items() if value != before[key]]
    sampling = {"keysight": ["ACQuire:INTerpolate"], "tektronix": ["ACQuire:SAMPlingmode"], "lecroy": []}[dialect]
    assert [key for key in changed if not any(word in key for word in transfer)] == sampling
    assert scope.timebase() == (4002 if dialect == "lecroy" else 4000, 160e9)


@pytest.mark.parametrize(
    "dialect, left_at", [("keysight", ":ACQ:INT ON"), ("tektronix", "ACQ:SAMP IT"), ("tektronix", "ACQ:SAMP ET")]
)
def test_a_capture_holds_the_samples_that_the_adc_took(bench, dialect, left_at):
    bench.scopes[dialect].execute(left_at.encode())
    (capture,) = outcomes(bench.servers[dialect].address)
    assert (capture.sample_rate_hz, capture.samples.shape[1], bench.optics.shots) == (160e9, 4000, 1)
    assert_is_shot(capture, bench, 0)


def test_a_tektronix_that_has_no_sampling_mode_is_read(bench):
    scope = bench.scopes["tektronix"]
    scope.values["ACQuire:SAMPlingmode"] = "RT"
    del scope._parsers["ACQuire:SAMPlingmode"]
    (capture,) = outcomes(bench.servers["tektronix"].address, timeout_s=5, give_up_after=1)
    assert_is_shot(capture, bench, 0)


@pytest.mark.parametrize(
    "dialect, setup, said",
    [
        ("keysight", ":ACQ:MODE ETIM", "equivalent-time"),
        ("keysight", ":ACQ:MODE SEGM", "segmented"),
        ("tektronix", "ACQ:SAMP ET", "equivalent-time"),
        ("tektronix", "HOR:FAST:STATE ON", "FastFrame"),
        ("lecroy", "ILVD ON", "RIS"),
    ],
)
def test_a_mode_that_gives_no_single_shot_is_named(bench, dialect, setup, said):
    with pytest.raises(RxdspError, match=said):
        outcomes(bench.servers[dialect].address, setup=setup, give_up_after=1)


def test_a_mode_that_is_changed_on_the_panel_costs_one_capture(bench):
    scope = bench.scopes["tektronix"]
    arm = scope.arm
    scope.arm = lambda: (arm(), scope.finish(), scope.execute(b"ACQ:SAMP ET"))[0]
    first, refused, second = outcomes(bench.servers["tektronix"].address, captures=2)
    assert "equivalent-time" in refused and bench.optics.shots == 2
    assert_is_shot(first, bench, 0)
    assert_is_shot(second, bench, 1)


@each_dialect
@pytest.mark.parametrize("fault", ["stall", "short", "disconnect"])
@pytest.mark.slow
def test_a_fault_on_the_third_channel_costs_one_capture(bench, dialect, fault):
    bench.faults.extend([None, None, fault])
    capture = faulty_outcomes(bench.servers[dialect].address)
    assert not bench.faults
    assert_is_shot(capture, bench, bench.optics.shots - 1)


@pytest.mark.parametrize("fault", ["short", "disconnect"])
def test_hislip(bench, fault):
    bench.faults.append(fault)
    with bridge(Hislip, bench.scopes["keysight"], bench.faults) as port:
        capture = faulty_outcomes(f"TCPIP::127.0.0.1::hislip0,{port}::INSTR")
    assert_is_shot(capture, bench, bench.optics.shots - 1)


@pytest.mark.parametrize("fault", ["short", "disconnect"])
def test_vicp(bench, fault, monkeypatch):
    pyvicp = pytest.importorskip("pyvicp")
    client = pyvicp.Client
    bench.faults.append(fault)
    with bridge(Vicp, bench.scopes["lecroy"], bench.faults) as port:
        # pyvisa-py has no working way to name a port other than VICP's own.
        monkeypatch.setattr(pyvicp, "Client", lambda host, _, timeout: client(host, port, timeout))
        capture = faulty_outcomes("VICP::127.0.0.1::INSTR")
    assert_is_shot(capture, bench, bench.optics.shots - 1)


@each_dialect
def test_without_a_trigger_it_says_so_and_force_gets_a_shot(bench, dialect):
    bench.optics.triggers = False
    shots = scope_source(bench.servers[dialect].address, timeout_s=0.7).shots(threading.Event())
    assert any("no trigger" in outcome(shot) for shot in itertools.islice(shots, 3))
    shots.close()
    assert isinstance(outcomes(bench.servers[dialect].address, trigger="force")[-1], Capture)


@each_dialect
@pytest.mark.parametrize("settings, text", [({"setup": "NOSUCH 1"}, "NOSUCH"), ({"range_v": 900}, "refused")])
def test_a_refused_setting_ends_the_run(bench, dialect, settings, text):
    with pytest.raises(ConfigError, match=text):
        outcomes(bench.servers[dialect].address, **settings)


@pytest.mark.parametrize("dialect, setup", [("keysight", ":ACQ:MODE PDET"), ("tektronix", "ACQ:MOD PEAK")])
def test_peak_detect_is_no_capture(bench, dialect, setup):
    with pytest.raises(RxdspError, match=r"(?i)failed 2 times.*peak"):
        outcomes(bench.servers[dialect].address, setup=setup, give_up_after=2)


def test_a_record_over_the_limit_is_not_fetched(bench):
    bench.faults.append("stall")
    source = LiveScope(config_of(scope={"address": bench.servers["keysight"].address, "give_up_after": 1}).scope, 100)
    with pytest.raises(RxdspError, match="max_points"):
        list(source.shots(threading.Event()))
    assert list(bench.faults) == ["stall"]


def test_the_next_shot_is_taken_while_the_caller_holds_this_one(bench):
    volts, taken = bench.optics.volts, threading.Semaphore(0)
    bench.optics.volts = lambda *arguments: (volts(*arguments), taken.release())[0]
    shots = scope_source(bench.servers["keysight"].address, captures=5).shots(threading.Event())
    next(shots)
    assert taken.acquire(timeout=30) and taken.acquire(timeout=30)
    assert not taken.acquire(timeout=0.3)
    shots.close()


@pytest.mark.slow
def test_it_backs_off_while_the_scope_is_away_and_carries_on_when_it_is_back(bench):
    server, results = bench.servers["tektronix"], []
    shots = scope_source(server.address, captures=3, retry_max_s=0.6, timeout_s=1).shots(threading.Event())
    results.append(outcome(next(shots)))
    with capture_logs() as logs:
        server.close()
        reader = threading.Thread(target=lambda: results.extend(map(outcome, shots)), daemon=True)
        reader.start()
        while len(logs) < 3 and reader.is_alive():
            reader.join(0.05)
        revived = Server(bench.scopes["tektronix"], server.server_address[1])
        reader.join(60)
    revived.close()
    assert [log["retry_in_s"] for log in logs[:3]] == [0.25, 0.5, 0.6]
    assert sum(isinstance(result, Capture) for result in results) == 3


def test_stop_ends_a_wait_for_the_trigger(bench):
    bench.optics.triggers, stop = False, threading.Event()
    bench.scopes["keysight"].arm = lambda *_: stop.set()
    assert list(scope_source(bench.servers["keysight"].address, timeout_s=3000).shots(stop)) == []


def test_a_scope_that_never_answers_ends_the_run_at_the_limit():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(RxdspError, match=r"Check scope\.address"):
            outcomes(f"TCPIP::127.0.0.1::{closed.getsockname()[1]}::SOCKET", timeout_s=1, give_up_after=2)


@pytest.mark.parametrize("scope", [{}, {"address": "192.0.2.1"}, {"address": "TCPIP::?*::INSTR"}])
def test_there_is_no_default_address_and_no_search(scope):
    with pytest.raises(ConfigError, match=r"scope\.address"):
        config_of(scope=scope)


def test_dialects_come_from_the_identity(bench):
    assert dialect_of("Agilent Technologies,DSOX93204A,MY1,05.50") == "keysight"
    assert dialect_of("KEYSIGHT TECHNOLOGIES,DSAZ634A,MY1,06.40") == "keysight"
    assert dialect_of("LECROY,WM830ZI-A,1,8.1") == "lecroy"
    with pytest.raises(ConfigError, match=r"scope\.dialect"):
        dialect_of("KEYSIGHT TECHNOLOGIES,DSO-X 3034T,MY1,07.20")
    with pytest.raises(ConfigError, match="M8194A"):
        outcomes(bench.servers["awg"].address)


def test_the_emulator_rejects_unknown_commands_in_each_dialects_way(bench):
    with connect(bench, "keysight") as link:
        link.write(":SYST:HEAD OFF;:WAVef:FORM WORD")
        assert link.query(":SYST:ERR? STR;ERR?") == '-113,"Undefined header";0'
    with connect(bench, "tektronix") as link:
        link.write("HEAD OFF;:WAVeform:DATA?")
        assert link.query("ALLEv?").startswith("0,")
        assert link.query("*ESR?;:ALLEv?") == '32;113,"Undefined header"'
    with connect(bench, "lecroy") as link:
        link.write("CHDR OFF;CURVe?")
        assert link.query("*ESR?;CMR?;CMR?") == "32;1;0"


def test_the_emulators_commands_age_a_span_move_an_amplifier_and_cut_the_fibre():
    link = {"spans": [{"length_km": 50, "dispersion_ps_nm_km": 17, "gamma_per_w_km": 1.3}] * 2}
    with EmulatedBench(config_of(link=link)) as bench:
        assert [bench.control.typed(line) for line in ("age 2 0.02", "amplifier 2 -1.5", "cut")] == [None] * 3
        assert all(map(bench.control.typed, ("age 3 0.02", "amplifier 1", "age 1 -1")))
        truth = true_link(config_of(link=link), bench.optics.faults)
        assert truth.is_cut and truth.cell_power_dbm(np.array([99.9, 100])) == pytest.approx(10 - 1.5 - 11, abs=0.02)
        bench.control.typed("splice")
        assert [type(fault).__name__ for fault in bench.optics.faults] == ["Ageing", "LaunchChange"]
