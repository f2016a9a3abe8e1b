import subprocess
import sys
import types
from contextlib import closing

import pytest

import rxdsp.stages
from rxdsp.config import parse_config
from rxdsp.profile import Profile
from rxdsp.runtime import rejection
from rxdsp.runtime.run import run
from tests.runtime.doubles import ToyAverager, ToyStage
from tests.runtime.rig import TABLES, Rig
from tests.runtime.webhook import webhook


@pytest.fixture
def rig(tmp_path):
    with closing(Rig(tmp_path)) as rig:
        yield rig


@pytest.fixture
def go(rig, monkeypatch):
    """A toy run with the hub in this process."""
    monkeypatch.setattr(rxdsp.stages, "build_stage", ToyStage)
    monkeypatch.setitem(sys.modules, "rxdsp.monitor.averager", types.SimpleNamespace(Averager=ToyAverager))
    monkeypatch.setattr(Profile, "to_png", lambda profile: b"png")
    monkeypatch.setattr(rejection, "PAUSES_S", (0, 0))

    def go(*overrides, **options):
        config = parse_config(TABLES, rig.folder, overrides)
        return run(config, [rig.folder / "captures"], rig.out, in_process=True, **options)

    return go


@pytest.fixture
def hook(monkeypatch):
    monkeypatch.setattr("rxdsp.runtime.observe.webhook.FIRST_PAUSE_S", 0.01)
    with webhook() as hook:
        yield hook


@pytest.fixture
def two_hosts(rig):
    """Command prefixes for two network namespaces, 10.9.0.1 and 10.9.0.2, joined by one cable and to nothing else."""
    _, near = rig.host()
    far_pid, far = rig.host(beside=near)
    subprocess.run([*near, *f"ip link add cable type veth peer name cable netns {far_pid}".split()], check=True)
    for number, prefix in enumerate((near, far), 1):
        script = f"ip address add 10.9.0.{number}/24 dev cable && ip link set cable up"
        subprocess.run([*prefix, "sh", "-c", script], check=True)
    return near, far
