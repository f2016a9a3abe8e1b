"""The dispatcher against model workers, with messages delayed and workers lost in every order that chance finds."""

import random
from collections import deque

import numpy as np
import pytest

from rxdsp.config.runtime import Runtime
from rxdsp.packet import Packet
from rxdsp.runtime.hub.dispatcher import Dispatcher, Peer
from rxdsp.runtime.observe.logs import make_log
from rxdsp.transport import wire

LAYOUT = [("a",), ("b",), ("c",)]


class Model:
    def __init__(self, dispatcher, inboxes, group, local):
        self.inbox, self.outbox, self.held, self.inboxes = deque(), deque(), {}, inboxes
        address = str(len(inboxes))
        inboxes[address] = self.inbox
        self.peer = Peer(self.inbox.append, group, address, address, address if local else "", ready=True)
        dispatcher.peers.append(self.peer)

    def step(self):
        message = wire.decode(self.inbox.popleft())
        ticket = message["ticket"]
        if message.kind == "task":
            self.held[ticket] = Packet({"path": [*message.packet.meta["path"], self.peer.group]})
            self.outbox.append(wire.encode("started", ticket=ticket))
            self.outbox.append(wire.encode("done", ticket=ticket, seconds=0.0, size=0))
        elif message.kind == "forward" and message["to"]:
            self.inboxes[message["to"]].append(wire.encode("task", self.held.pop(ticket), ticket=ticket, number=0))
        elif message.kind == "forward":
            self.outbox.append(wire.encode("result", self.held.pop(ticket), ticket=ticket))
        else:
            self.held.pop(ticket, None)


def make(settled, **settings):
    return Dispatcher(LAYOUT, Runtime(**settings), lambda *outcome: settled.append(outcome), make_log())


@pytest.mark.parametrize("seed", range(20))
def test_each_capture_passes_each_stage_once_whatever_is_lost(seed):
    rng, settled, inboxes = random.Random(seed), [], {}
    dispatcher = make(settled, max_attempts=1000)
    models = [Model(dispatcher, inboxes, group, rng.random() < 0.7) for group in (0, 1, 1, 2, 2)]
    for number in range(12):
        dispatcher.submit(number, Packet({"path": [number]}))
    for _ in range(20_000):
        dispatcher.dispatch(0.0)
        model, dice = rng.choice(models), rng.random()
        if not (dispatcher.jobs or any(m.inbox or m.outbox for m in models)):
            break
        if dice < 0.02:
            dispatcher.lose(model.peer, "died")
            models[models.index(model)] = Model(dispatcher, inboxes, model.peer.group, rng.random() < 0.7)
        elif dice < 0.5 and model.inbox:
            model.step()
        elif model.outbox:
            dispatcher.on_message(model.peer, wire.decode(model.outbox.popleft()))
    assert sorted(outcome.meta["path"] for _, outcome in settled) == [[number, 0, 1, 2] for number in range(12)]
    assert dispatcher.resent > 0
    assert not any(model.held or model.peer.job for model in models)


def test_data_that_never_arrive_are_sent_again_with_time_allowed_for_their_size():
    settled = []
    dispatcher = make(settled, silence_s=1, max_attempts=2)
    model = Model(dispatcher, {}, 0, local=False)
    dispatcher.submit(1, Packet({}, {"samples": np.zeros(3_000_000, np.int8)}))
    for now_s, tasks in ((0, 1), (6.9, 1), (7.1, 2), (14.2, 2)):
        dispatcher.resend_overdue(now_s)
        dispatcher.dispatch(now_s)
        assert len(model.inbox) == tasks
    assert "lost it in transit" in settled[0][1].reason
