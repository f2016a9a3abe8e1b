"""An emulated bench on free ports, with a config that points at it."""

import subprocess
import sys
import threading
from contextlib import closing, contextmanager

from rxdsp.config import parse_config
from rxdsp.errors import CaptureError
from rxdsp.instruments.awg import identify, make_pattern, upload
from rxdsp.instruments.emulator.bench import EmulatedBench
from rxdsp.instruments.visa import Connection
from rxdsp.sources.choose import open_source

DIALECTS = ("keysight", "tektronix", "lecroy")
SIGNAL = {"baud_gbd": 64, "roll_off": 0.1, "carrier_thz": 193.4, "modulation": "16qam", "reference": "decisions"}


def config_of(folder=None, signal=(), **tables):
    return parse_config({"signal": SIGNAL | dict(signal), "simulation": {"samples": 4000}} | tables, folder)


def connect(bench, name, timeout_s=20):
    return closing(Connection(bench.servers[name].address, "@py", timeout_s))


def play(bench, config):
    with connect(bench, "awg") as link:
        pattern = make_pattern(config, config.awg, identify(link, config.awg))
        upload(link, pattern, config.awg)
    return pattern


@contextmanager
def lit_bench():
    config = config_of(awg={"symbols": 1024})
    with EmulatedBench(config) as bench:
        play(bench, config)
        yield bench


def scope_source(address, **settings):
    return open_source(config_of(scope={"address": address, "captures": 1, "retry_max_s": 0.01} | settings), [])


def outcome(shot):
    try:
        return shot.load()
    except CaptureError as error:
        return str(error)


def outcomes(address, **settings):
    """Each shot's capture, or why it has none."""
    return [outcome(shot) for shot in scope_source(address, **settings).shots(threading.Event())]


def rxdsp(*arguments, status=0):
    done = subprocess.run([sys.executable, "-m", "rxdsp", *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    return done
