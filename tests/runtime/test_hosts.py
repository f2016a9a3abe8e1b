"""Stages on other hosts, outside producers, and what the hub's public socket refuses."""

import ast
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

import rxdsp
from rxdsp.capture import digest_of
from rxdsp.config.runtime import Runtime
from rxdsp.packet import Packet
from rxdsp.runtime.hub.dispatcher import Dispatcher, Peer
from rxdsp.runtime.observe.logs import make_log
from rxdsp.transport import wire
from rxdsp.transport.keys import make_client_keys, make_hub_keys
from tests.runtime.doubles import GATE, NOISE, toy_capture
from tests.runtime.rig import PATIENCE_S, ROOT, TWO_PROCESSES, free_port, until

PRODUCER = ROOT / "services" / "producer.py"


@pytest.mark.slow
def test_the_chain_crosses_a_network_survives_a_cut_and_refuses_unknown_clients(rig, two_hosts):
    near, far = two_hosts
    rig.save(range(1, 16), {4: GATE})
    rig.command("keys", "keys", "far", "revoked").ends(0)
    (rig.folder / "keys" / "allowed" / "revoked.key").unlink()
    shared = TWO_PROCESSES, "listen=tcp://10.9.0.1:5560", "remote=['ppe']", "silence_s=2"
    stages = [rig.stage("ppe", *shared, "keys=keys/for-far", prefix=far)]
    until(lambda: "waiting" in stages[0].err, "the stage, which starts before the hub")
    run = rig.run(*shared, "keys=keys", prefix=near)
    unknown = [rig.stage("ppe", *shared, key, prefix=far) for key in ("insecure=true", "keys=keys/for-revoked")]
    stages.append(rig.stage("phase", *shared, "keys=keys/for-far", prefix=far))

    assert "refused this host's key" in unknown[1].ends(2).err
    until(lambda: "`rxdsp keys`" in unknown[0].err, "the client with no key to be told")
    status = rig.status(lambda status: status["bad"]["unauthorised"] >= 2 and status["stages"][1]["ready"] >= 2)
    assert status["stages"][1]["ready"] == 2
    assert not any("joined" in client.err for client in unknown)

    rig.at_gate()
    subprocess.run([*far, "ip", "link", "set", "cable", "down"], check=True)
    rig.open_gate()
    assert rig.status(lambda status: not status["stages"][1]["ready"])["books"]["used"] <= 3
    subprocess.run([*far, "ip", "link", "set", "cable", "up"], check=True)
    run.ends(0)
    rig.used_exactly(range(1, 16))
    assert rig.status()["resent"] >= 1


@pytest.mark.slow
def test_a_stage_with_other_settings_is_refused_and_the_right_one_ends_with_the_run(rig):
    rig.save(range(1, 6))
    shared = TWO_PROCESSES, f"listen=tcp://127.0.0.1:{free_port()}", "remote=['resample']"
    run = rig.run(*shared)
    wrong = rig.stage("resample", *shared, "link.spans.0.length_km=51").ends(2)
    assert "in span 1, link.spans.length_km is 51.0 for the stage and 50.0 for the hub" in wrong.err
    stage = rig.stage("dispersion", *shared)
    run.ends(0)
    assert '"capture": 5' in stage.ends(0).err
    rig.used_exactly(range(1, 6))


@pytest.mark.slow
def test_a_stage_of_other_code_is_refused_though_its_version_is_the_same(rig):
    rig.save([1])
    shared = TWO_PROCESSES, f"listen=tcp://127.0.0.1:{free_port()}", "remote=['resample']"
    rig.run(*shared)
    package = shutil.copytree(
        Path(rxdsp.__file__).parent, rig.folder / "other/rxdsp", ignore=lambda *_: ["__pycache__"]
    )
    (package / "link.py").write_text((package / "link.py").read_text().replace("299792.458", "300000.0"))
    other = rig.stage("resample", *shared, prefix=("env", f"PYTHONPATH={package.parent}"))
    assert "the digest of rxdsp's code is" in other.ends(2).err


def capture(sequence, samples):
    return wire.encode("capture", Packet({}, {"samples": samples}), producer="test", sequence=sequence)


@contextmanager
def asking(address):
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger, socket.rcvtimeo = 0, PATIENCE_S * 1000
        socket.connect(address)

        def ask(frames):
            socket.send_multipart(frames)
            return msgpack.unpackb(socket.recv())

        yield ask


TAKING = "--in-process", "listen=tcp://127.0.0.1:0", "accept_captures=true"


def test_a_producer_that_counts_from_1_again_under_its_old_name_loses_no_capture(rig):
    run = rig.run(*TAKING, captures=())
    for values in ([1, 2, 3], [4, 5]):
        with asking(rig.status()["addresses"]["listen"]) as ask:
            for sequence, value in enumerate(values, 1):
                until(lambda n=sequence, value=value: ask(capture(n, toy_capture(value)))["next"] == n + 1)
            ask(capture(1, toy_capture(1)))
            if values[0] == 4:
                until(lambda: ask(wire.encode("query", producer="test"))["durable"] == 2)
                ask(wire.encode("end", producer="test", sequence=2))
    run.ends(0)
    rig.used_exactly(range(1, 6))


def test_a_producer_that_had_ended_is_asked_for_everything_by_a_resumed_run_and_one_that_had_not_is_named(rig):
    query = wire.encode("query", producer="test")
    for values, ends in (([1, 2], True), ([3], True), ([4], False)):
        run = rig.run(*TAKING, "--resume", "checkpoint_s=0", captures=())
        address = rig.status(lambda status, run=run: status["pid"] == run.pid)["addresses"]["listen"]
        with asking(address) as ask:
            assert ask(query)["next"] == 1
            for sequence, value in enumerate(values, 1):
                until(lambda n=sequence, value=value: ask(capture(n, toy_capture(value)))["durable"] == n)
            if ends:
                ask(wire.encode("end", producer="test", sequence=len(values)))
                run.ends(0)
    with asking(address) as ask:
        assert ask(query)["next"] == 2
        ask(wire.encode("end", producer="test", sequence=1))
    assert run.ends(0).err.count("it will skip 1") == 1
    rig.used_exactly([1, 2, 3, 4])


def test_the_stand_alone_producer_under_its_old_name_delivers_what_is_new_and_nothing_twice(rig):
    rig.save(range(1, 5))
    run = rig.run(*TAKING, "checkpoint_s=0", captures=())
    push = sys.executable, PRODUCER, rig.status()["addresses"]["listen"], "--name", "bench"
    rig.spawn(*push, "captures/1.npy", "captures/2.npy", "--keep-running").ends(0)
    rig.spawn(*push, "captures/3.npy", "captures/2.npy", "captures/4.npy").ends(0)
    run.ends(0)
    rig.used_exactly([1, 2, 3, 4])
    assert "repeat of capture 2" in rig.lines()[3]["reason"]


def test_a_capture_far_over_the_limit_is_refused_in_words_to_the_producer_and_the_log(rig):
    rig.save([1], points=2_000_000)
    run = rig.run(*TAKING, "max_message_mb=1", captures=())
    producer = rig.spawn(sys.executable, PRODUCER, rig.status()["addresses"]["listen"], "captures/1.npy")
    assert "raise runtime.max_message_mb" in producer.ends(1).err
    until(lambda: "runtime.max_message_mb" in run.err)


def test_parts_that_there_is_no_memory_to_join_are_refused(monkeypatch):
    frames = wire.pack(
        {"rxdsp": 1, "kind": "capture", "producer": "a", "sequence": 1}, Packet({}, {"a": np.ones(9)}), 40
    )
    monkeypatch.setattr(np, "concatenate", lambda parts: np.empty(1 << 50))
    with pytest.raises(wire.WireError, match="not enough memory"):
        wire.decode(frames)


def test_bad_messages_are_counted_and_answered_and_a_repeat_counts_once(rig):
    run = rig.run(*TAKING, "max_message_mb=1", captures=())
    with asking(rig.status()["addresses"]["listen"]) as ask:
        good = capture(1, toy_capture(1))
        bad = [[b""], [b"\xc1"], good[:1], [good[0], b"short"], [msgpack.packb({"rxdsp": 2, "kind": "query"})]]
        bad += [capture(1, np.zeros((4, 300_000), np.int8)), wire.encode("query", producer=7)]
        assert [ask(frames)["kind"] for frames in bad] == ["refused"] * len(bad)

        for sequence, samples in enumerate([toy_capture(1), np.zeros(9, complex), toy_capture(3)], 1):
            until(lambda s=sequence, a=samples: ask(capture(s, a))["next"] > s)
            ask(good)
        assert ask(capture(9, toy_capture(9)))["next"] == 4
        ask(wire.encode("end", producer="test", sequence=3))
        run.ends(0)
    rig.used_exactly([1, 3])
    assert "shape [channels, points]" in rig.lines()[1]["reason"]
    assert rig.status()["bad"] == {"malformed": 5, "oversized": 1, "version": 1, "unauthorised": 0}
    assert rig.status()["duplicates"] >= 3


@pytest.mark.parametrize(("size_bytes", "lost"), [(16_000_000, True), (4_000_000_000, False)])
def test_a_stage_is_given_time_to_join_a_capture_that_came_in_parts(size_bytes, lost):
    dispatcher = Dispatcher([("ppe",)], Runtime(silence_s=15), lambda *_: None, make_log())
    dispatcher.peers.append(Peer(lambda frames: True, 0, "far", "far", ready=True))
    dispatcher.submit(1, Packet({}, {"samples": np.empty(size_bytes, np.int8)}))
    dispatcher.dispatch(now_s=0.0)
    assert bool(dispatcher.silent_peers(now_s=30.0)) == lost
    assert dispatcher.silent_peers(now_s=300.0)


def test_the_stand_alone_producer_splits_a_capture_that_is_too_long_for_a_frame(rig, monkeypatch):
    """The limit is scaled down, and the producer's socket refuses what is above it, as Windows and macOS do."""
    run = rig.run("--in-process", "listen=tcp://127.0.0.1:0", "accept_captures=true", "checkpoint_s=0", captures=())
    producer, send = {}, zmq.Socket.send_multipart
    exec(compile(PRODUCER.read_text(), PRODUCER, "exec"), producer)
    producer["MAX_FRAME_BYTES"] = 50_001

    def send_short_frames(socket, frames, **options):
        assert max(map(len, frames)) <= 50_001
        send(socket, frames, **options)

    monkeypatch.setattr(zmq.Socket, "send_multipart", send_short_frames)
    producer["push"](producer["Hub"](rig.status()["addresses"]["listen"], "test"), [(toy_capture(5), {})])
    run.ends(0)
    rig.used_exactly([5])
    assert rig.lines()[0]["digest"] == digest_of(toy_capture(5))


@pytest.mark.slow
def test_the_stand_alone_producer_delivers_once_across_a_killed_hub(rig):
    imports = [
        node for node in ast.walk(ast.parse(PRODUCER.read_text())) if isinstance(node, ast.Import | ast.ImportFrom)
    ]
    assert not any("rxdsp" in ast.unparse(node) for node in imports)
    rig.save(range(1, 13), {2: NOISE, 6: GATE})
    make_hub_keys(rig.folder / "keys")
    keys, address = make_client_keys(rig.folder / "keys", "scope"), f"tcp://127.0.0.1:{free_port()}"
    hub = "--in-process", "--resume", f"listen={address}", "accept_captures=true", "keys=keys"

    producer = rig.spawn(
        sys.executable, PRODUCER, address, *(f"captures/{n}.npy" for n in range(1, 13)), "--keys", keys
    )
    run = rig.run(*hub, "checkpoint_s=0", captures=())
    assert rig.status(lambda status: status["saved"] == 5 and status["books"]["in_flight"] > 1)
    run.kill()
    run.wait()
    rig.open_gate()
    rig.run(*hub, "checkpoint_s=0.2", captures=()).ends(0)
    producer.ends(0)
    rig.used_exactly([1, *range(3, 13)])
