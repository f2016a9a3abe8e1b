"""A scope that comes up after rxdsp is waited for. A mistake in its address is not."""

import json
import socket
import subprocess
import sys
import threading
from contextlib import closing, suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyvisa import ResourceManager, VisaIOError, constants

from rxdsp.capture import Capture
from rxdsp.errors import ConfigError, RxdspError
from rxdsp.instruments.emulator.server import Server
from tests.instruments.rig import SIGNAL, lit_bench, outcomes, scope_source

SPAN = "[[link.spans]]\nlength_km = 40\ndispersion_ps_nm_km = 17\ngamma_per_w_km = 1.3\n"


@pytest.mark.parametrize("log", ["text", "json"])
@pytest.mark.slow
def test_a_run_says_why_it_waits_and_captures_once_the_scope_is_up(tmp_path, log):
    config = tmp_path / "link.toml"
    with lit_bench() as bench, socket.socket() as off:
        off.bind(("127.0.0.1", 0))
        port = off.getsockname()[1]
        scope = f"[scope]\naddress = 'TCPIP::127.0.0.1::{port}::SOCKET'\ncaptures = 1\nretry_max_s = 0.05\n"
        config.write_text("[signal]\n" + "".join(f"{k} = {v!r}\n" for k, v in SIGNAL.items()) + SPAN + scope)
        command = [sys.executable, "-m", "rxdsp", "run", config, "--out", tmp_path / "out", "--in-process"]
        command += ["--set", "runtime.log=json"] * (log == "json")
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
            try:
                said = next((line for line in run.stderr if "(attempt 4)" in line), "")
                assert "Waiting for the scope" in said and "refused" in said and "scope.address" in said
                off.close()
                with closing(Server(bench.scopes["keysight"], port)):
                    rest, printed = run.stderr.read(), run.stdout.read()
            finally:
                run.kill()
    assert "The scope answers" in rest and "scope" not in printed
    assert (log == "json") == said.startswith("{")
    events = [json.loads(line)["event"] for line in (tmp_path / "out" / "log.jsonl").read_text().splitlines()]
    assert events.count("scope_failed") >= 4 and events.count("taken") == 1


def test_a_scope_with_no_name_yet_is_waited_for_and_standard_output_stays_clean(capsys):
    with lit_bench() as bench:
        scope = bench.scopes["lecroy"]
        silences, labelled = [""] * 4, scope.labelled
        scope.labelled = lambda header, answer: silences.pop() if silences else labelled(header, answer)
        (capture,) = outcomes(bench.servers["lecroy"].address)
    printed = capsys.readouterr()
    assert isinstance(capture, Capture) and not printed.out and "empty answer" in printed.err


@pytest.mark.parametrize(
    "address",
    [
        "TCPIP::127.0.0.1::SOCKET",
        "TCPIP::127.0.0.1::PORT::SOCKET",
        "TCPIP::127.0.0.1::70000::SOCKET",
        "TCPIP::127.0.0.1::5025",
        "TCPIP::127.0.0.1:5025::INSTR",
        "TCPIP::127.0.0.1::hislip0,x::INSTR",
        "TCPIP::127.0.0.1::hislip0::INST",
        "TCP::127.0.0.1::INSTR",
    ],
)
def test_a_malformed_address_fails_before_anything_connects(address):
    with pytest.raises(ConfigError, match=r"not a VISA resource\. Write TCPIP::HOST"):
        scope_source(address)


def test_a_transport_that_is_lacking_fails_before_anything_connects():
    with pytest.raises(ConfigError, match="pyvisa-py cannot open"):
        scope_source("VXI::1::INSTR")


def test_an_address_that_the_library_itself_refuses_is_not_waited_for(monkeypatch):
    def refuse(*_, **__):
        raise VisaIOError(constants.StatusCode.error_invalid_resource_name)

    monkeypatch.setattr(ResourceManager, "open_resource", refuse)
    with pytest.raises(ConfigError, match="not a VISA resource"):
        list(scope_source("TCPIP::127.0.0.1::INSTR", give_up_after=2).shots(threading.Event()))


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.lists(st.sampled_from(["TCPIP", "VICP", "USB", "GPIB0", "h", "h,1", "5", "²", "", "SOCKET", "INSTR"])))
def test_any_address_is_taken_or_refused_in_words(parts):
    """Nothing connects until shots are asked for."""
    with suppress(RxdspError):
        assert scope_source("::".join(parts)).live
