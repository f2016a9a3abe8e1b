"""Print a run's losses and incidents. It needs only pyzmq and msgpack; docs/stream.md describes the messages.

python subscriber.py tcp://127.0.0.1:5556
"""

import argparse
import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import msgpack
import zmq

PREFIX = "rxdsp.1."


def messages(address: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each message once, as its topic and its fields."""
    latest: dict[bytes, tuple[str, int]] = {}
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger = 0
        socket.subscribe(PREFIX)
        socket.connect(address)
        while True:
            if not socket.poll(250):  # on Windows, Ctrl-C cannot interrupt an endless wait
                continue
            topic, body = socket.recv_multipart()
            message = msgpack.unpackb(body)
            identity = message["run"], message["sequence"]
            if latest.get(topic) != identity:  # the latest are sent again whenever someone joins
                latest[topic] = identity
                yield topic.decode().removeprefix(PREFIX), message


def main() -> None:
    parser = argparse.ArgumentParser(description="Print a run's losses and incidents as JSON, until it ends.")
    parser.add_argument("address", help="the stream address that the run prints, such as tcp://127.0.0.1:5556")
    try:
        for topic, message in messages(parser.parse_args().address):
            if topic == "profile":
                profile = message["profile"]
                losses = [[event["z_km"], event["loss_db"]] for event in profile["events"] if event["kind"] == "loss"]
                print(json.dumps({"captures": profile["captures_used"], "losses_km_db": losses}), flush=True)
            elif topic == "incident":
                print(json.dumps({key: message[key] for key in ("id", "state", "severity", "text")}), flush=True)
            elif topic == "health" and message["state"] in ("finished", "stopped", "failed"):
                return
    except zmq.ZMQError as error:
        parser.error(f"{error}. Write the address as tcp://HOST:PORT.")


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main()
