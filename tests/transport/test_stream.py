"""The published stream, over real loopback sockets."""

import json
import sys
import time
from contextlib import ExitStack

import numpy as np
import pytest

import rxdsp
from rxdsp.config.publishing import Publish
from rxdsp.errors import ConfigError, RxdspError
from rxdsp.packet import Packet
from rxdsp.profile import Profile
from rxdsp.transport import stream
from rxdsp.transport.keys import make_client_keys, make_hub_keys
from rxdsp.transport.publisher import Publisher
from rxdsp.transport.subscriber import Subscriber
from tests.dashboard.support import made_up_incident
from tests.runtime.rig import until

PATIENCE_S = 30
LOSS = {"kind": "loss", "z_km": 70.0, "loss_db": 1.0}


def profile_of(captures, cells=3):
    power_dbm = np.append(np.linspace(5, 0, cells - 1), np.nan)
    return Profile(z_km=np.arange(cells) + 0.5, power_dbm=power_dbm, events=[LOSS], captures_used=captures)


def next_of(subscriber, topic):
    deadline_s = time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline_s:
        if (message := subscriber.receive(0.1)) and message.topic == topic:
            return message
    raise AssertionError(f"no {topic} message")


@pytest.fixture
def publisher():
    with Publisher(Publish()) as publisher:
        yield publisher


def test_a_late_subscriber_gets_the_latest_of_each_topic_and_ends_with_the_run(publisher):
    points = np.array([[1 + 2j, 3], [4, -5j]], np.complex64)
    publisher.profile(profile_of(1))
    publisher.profile(profile_of(2))
    publisher.incident(made_up_incident() | {"a_later_field": 1})
    publisher.accepted(
        "a\udcff.bin", Packet({"quality": {"snr_db": np.array([20, np.nan])}}, {"constellation": points})
    )
    publisher.health("finished", {"taken": 2, "used": 2}, [{"name": "ppe", "restarts": np.int64(1)}])
    update, events, incident, capture, health = rxdsp.subscribe(publisher.address, timeout_s=PATIENCE_S)
    assert update.sequence == 2 and update.profile.to_dict() == profile_of(2).to_dict()
    assert events.events == [LOSS] and (incident.state, incident.z_km) == ("open", 70)
    assert capture.quality == {"snr_db": [20, None]} and np.array_equal(capture.constellation, points)
    assert health.used == 2 and health.stages == [{"name": "ppe", "restarts": 1}]
    assert [message.topic for message in rxdsp.subscribe(publisher.address, "events", timeout_s=PATIENCE_S)] == [
        "events"
    ]


def test_a_newcomer_causes_no_duplicates_for_the_others(publisher):
    publisher.rejected("first", "noise")
    with Subscriber(publisher.address) as early:
        assert next_of(early, "capture").source == "first"
        with Subscriber(publisher.address) as late:
            assert next_of(late, "capture").reason == "noise"
        publisher.rejected("second", "noise")
        assert next_of(early, "capture").source == "second"


def test_a_stalled_subscriber_loses_messages_alone_and_queues_little(publisher):
    count, big = 1500, Packet({}, {"constellation": np.ones((2, 4000), np.complex64)})
    publisher.health("running", {}, [])
    with ExitStack() as stack:
        stalled, *readers = (stack.enter_context(Subscriber(publisher.address)) for _ in range(3))
        for subscriber in (stalled, *readers):
            next_of(subscriber, "health")
        for number in range(1, count + 1):
            publisher.accepted("capture", big)
            assert [next_of(reader, "capture").sequence for reader in readers] == [number, number]
        assert 0 < len(list(iter(lambda: stalled.receive(0.5), None))) < count * 2 // 3
        publisher.rejected("after the stall", "noise")
        assert next_of(stalled, "capture").source == "after the stall"


def test_a_subscriber_follows_a_restart_and_its_old_commands_are_refused():
    first = Publisher(Publish())
    with Subscriber(first.address) as subscriber:
        with first:
            first.profile(profile_of(7))
            old = next_of(subscriber, "profile")
        while subscriber.connected:
            subscriber.receive(0.05)
        with Publisher(Publish(address=first.address)) as second:
            while not subscriber.connected:
                subscriber.receive(0.05)
            subscriber.send("set-baseline")
            assert "earlier run" in next_of(subscriber, "reply").error and not second.commands()
            second.profile(profile_of(1))
            new = next_of(subscriber, "profile")
    assert new.run != old.run and (new.sequence, new.profile.captures_used) == (1, 1)


def test_commands_arrive_and_are_answered_whatever_else_is_sent(publisher):
    publisher.health("running", {}, [])
    with Subscriber(publisher.address) as subscriber:
        next_of(subscriber, "health")
        for junk in (b"", b"junk", b"rxdsp.1.command\xc1", b"rxdsp.1.command\x90"):
            subscriber._socket.send(junk)
        identity = subscriber.send("restart-average")
        subscriber.send("dance")
        assert "Unknown command" in next_of(subscriber, "reply").error
        (command,) = publisher.commands()
        publisher.reply(command)
        reply = next_of(subscriber, "reply")
    assert (reply.id, reply.command, reply.error) == (identity, "restart-average", None)


def received(publisher, subscriber, **arguments):
    """A command as the run gets it."""
    publisher.health("running", {}, [])
    next_of(subscriber, "health")
    subscriber.send("set-baseline", **arguments)
    return until(publisher.commands)[0]


@pytest.mark.parametrize(
    ("commands", "is_owner", "refusal"),
    [
        (True, True, ""),
        (True, False, "Only the run's owner"),
        ("anyone", False, ""),
        (False, True, "takes no commands"),
    ],
)
def test_by_default_only_who_can_read_the_owners_key_may_command(tmp_path, commands, is_owner, refusal):
    with Publisher(Publish(commands=commands)) as publisher, Subscriber(publisher.address) as subscriber:
        (path := tmp_path / "commands.key").write_text("left open to all")
        publisher.give_key(path)
        assert sys.platform == "win32" or path.stat().st_mode & 0o077 == 0
        if not is_owner:
            path.write_text(json.dumps(json.loads(path.read_text()) | {"key": "a guess"}))
        command = received(publisher, subscriber, via="my script")
    assert bool(command.refusal) == bool(refusal) and refusal in command.refusal
    assert command.door == ("my script, with the owner's key" if is_owner else "the stream, with no key")


def test_a_stream_cannot_ask_for_the_key_of_another_run(publisher, tmp_path):
    publisher.give_key(tmp_path / "commands.key")
    with Publisher(Publish()) as other, Subscriber(other.address) as subscriber:
        other._key_file = publisher._key_file
        assert received(other, subscriber).arguments["key"] == ""


def test_version_1_stays_readable():
    body = b"\x85\xa3run\xa1r\xa8sequence\x01\xb0published_unix_s\x02\xa6source\xa1a\xa8accepted\xc2"
    message = stream.decode([b"rxdsp.1.capture", body])
    assert (message.run, message.published_unix_s, message.source, message.accepted) == ("r", 2, "a", False)
    for frames in ([b"rxdsp.2.capture", body], [b"rxdsp.1.capture", body[:-3]], [b"rxdsp.1.profile", body], [body]):
        assert stream.decode(frames) is None


def test_bad_addresses_are_refused_with_the_remedy(publisher):
    with pytest.raises(ConfigError, match="needs keys"):
        Publisher(Publish(address="tcp://*:5556"))
    with pytest.raises(ConfigError, match=r"publish\.address: cannot listen"):
        Publisher(Publish(address=publisher.address))
    with pytest.raises(ConfigError, match="not a stream address"):
        Subscriber("http://127.0.0.1:8050/")
    with pytest.raises(RxdspError, match="no topic 'profiles'"):
        next(rxdsp.subscribe(publisher.address, "profiles"))
    with pytest.raises(RxdspError, match="Nothing from"):
        next(rxdsp.subscribe(publisher.address, timeout_s=0.05))


def test_an_address_beyond_loopback_admits_only_keys_while_the_local_one_stays_plain(tmp_path, monkeypatch):
    monkeypatch.setattr("rxdsp.transport.publisher.is_loopback", lambda address: False)
    make_hub_keys(tmp_path)
    with Publisher(Publish(), keys=tmp_path) as publisher:
        publisher.health("finished", {"used": 3}, [])
        for address, keys in ((publisher.address, tmp_path), (publisher.local_address, None)):
            assert next(rxdsp.subscribe(address, keys=keys, timeout_s=PATIENCE_S)).used == 3
        with pytest.raises(RxdspError, match="Nothing from"):
            next(rxdsp.subscribe(publisher.address, timeout_s=0.5))


def test_a_client_key_may_command_and_lends_no_right_to_the_plain_socket_beside_it(tmp_path, monkeypatch):
    monkeypatch.setattr("rxdsp.transport.publisher.is_loopback", lambda address: False)
    make_hub_keys(tmp_path)
    with Publisher(Publish(), keys=tmp_path) as publisher, ExitStack() as stack:
        far = stack.enter_context(Subscriber(publisher.address, keys=make_client_keys(tmp_path, "noc")))
        near = stack.enter_context(Subscriber(publisher.local_address))
        for _ in range(3):
            allowed, refused = received(publisher, far), received(publisher, near)
            assert (allowed.door, allowed.refusal) == ("a program, with the client key noc", "") and refused.refusal
