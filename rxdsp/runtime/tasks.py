"""What a Dask worker does with one capture of a batch."""

import json
import threading
from dataclasses import replace

from rxdsp.capture import Shot, digest_of
from rxdsp.config import parse_config
from rxdsp.errors import CaptureError, ConfigError
from rxdsp.packet import Packet
from rxdsp.runtime.chain import Chain
from rxdsp.runtime.rejection import Rejection, attempt
from rxdsp.runtime.settings import difference, stage_settings
from rxdsp.runtime.store.record import Entry

_kept = threading.local()  # A stage is not shared between threads.


def _chain(orders: str) -> Chain:
    if getattr(_kept, "orders", None) != orders:
        tables, stages, settings = json.loads(orders)
        config = parse_config(tables)
        if differs := difference(settings, stage_settings(config)):
            raise ConfigError(
                f"A Dask worker cannot take part: {differs}. "
                "Each worker needs the same release, and the pattern and the captures at the same paths."
            )
        _kept.chain, _kept.orders = Chain(stages, config), orders
    chain: Chain = _kept.chain
    return chain


def process_shot(orders: str, shot: Shot) -> Entry:
    """Read a capture where the worker is, so that only its statistics travel. The entry is numbered later."""
    chain, entry = _chain(orders), Entry(0, shot.source, stamp=shot.stamp)
    try:
        capture = attempt("Reading the capture", shot.load)
        entry = replace(entry, digest=digest_of(capture.samples), time_unix_s=capture.time_unix_s)
        return replace(entry, outcome=chain.process(Packet.from_capture(capture)))
    except CaptureError as error:
        return replace(entry, outcome=Rejection.of(error))
