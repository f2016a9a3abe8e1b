import subprocess
from contextlib import closing

import pytest

from tests.runtime.rig import Rig


@pytest.fixture(autouse=True)
def cached_bytecode(monkeypatch):
    """These tests start hundreds of processes, and each would otherwise compile the package anew."""
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)


@pytest.fixture
def rig(tmp_path):
    with closing(Rig(tmp_path)) as rig:
        yield rig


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
