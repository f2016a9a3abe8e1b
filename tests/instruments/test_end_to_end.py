"""Pattern, AWG, link, scope, profile: `rxdsp emulate` in its own process, reached through PyVISA."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rxdsp.config import load_config
from rxdsp.runtime.run import run
from tests.instruments.rig import DIALECTS, rxdsp

CONFIGS = Path(__file__).resolve().parents[2] / "pipeline_configs"
LOSS_KM, LOSS_DB = 65.0, 2.5


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """The addresses, the override that names the pattern that is playing, and the emulator's keyboard."""
    config, pattern = CONFIGS / "emulated-bench.toml", f"signal.reference={tmp_path_factory.mktemp('awg') / 'sent.mat'}"
    command = [sys.executable, "-m", "rxdsp", "emulate", config, "--port", "0"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1) as emulator:
        try:
            addresses = dict(emulator.stdout.readline().split() for _ in range(5))
            emulator.stdout.readline()
            rxdsp(
                "awg",
                config,
                "--set",
                pattern,
                "--set",
                f"awg.address={addresses['awg']}",
                "--set",
                "awg.symbols=16384",
            )

            def typed(line):
                print(line, file=emulator.stdin)
                return emulator.stdout.readline()

            assert typed("loss 900 1").startswith("Refused") and typed(f"loss {LOSS_KM} {LOSS_DB}") == "Done.\n"
            yield addresses, pattern, typed
            print("quit", file=emulator.stdin)
            assert emulator.wait(60) == 0
        finally:
            emulator.kill()


@pytest.mark.slow
@pytest.mark.parametrize("dialect", DIALECTS)
def test_the_inserted_loss_is_found_and_the_replay_agrees(bench, tmp_path, dialect):
    addresses, pattern, typed = bench
    if dialect != "keysight":  # a short #0 block shows only as a time-out
        typed("short")
    scope = [f"scope.address={addresses[dialect]}", "scope.captures=3", "scope.points=200000", "scope.timeout_s=300"]
    config = load_config(CONFIGS / "emulated-bench.toml", [pattern, *scope, f"record.folder={tmp_path / 'raw'}"])
    live = run(config, [], tmp_path / "live", in_process=True)
    (loss,) = [event for event in live.events if event["kind"] == "loss"]
    assert (live.captures_used, live.captures_rejected) == (3, dialect != "keysight")
    assert loss["z_km"] == pytest.approx(LOSS_KM, abs=1.5) and loss["loss_db"] == pytest.approx(LOSS_DB, abs=0.4)

    config = load_config(CONFIGS / "recorded-captures.toml", [pattern])
    replayed = run(config, [tmp_path / "raw"], tmp_path / "replayed", in_process=True)
    assert replayed.captures_used == 3
    np.testing.assert_allclose(replayed.power_dbm, live.power_dbm, rtol=0, atol=0.001)


def test_the_live_scope_config_lacks_only_an_address():
    assert "scope.address: missing" in rxdsp("awg", CONFIGS / "live-scope.toml", status=2).stderr
    assert load_config(CONFIGS / "live-scope.toml", ["scope.address=TCPIP::HOST::INSTR"]).scope.trigger == "force"
