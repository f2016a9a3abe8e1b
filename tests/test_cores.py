"""Work that is shared among threads."""

import os
import shutil
import subprocess
import sys
import threading
from contextvars import copy_context

import pytest

from rxdsp import cores


@pytest.fixture
def four_cores(monkeypatch):
    monkeypatch.setattr(cores, "thread_count", lambda: 4)


def test_results_keep_their_order_though_the_work_is_done_at_once(four_cores):
    together = threading.Barrier(4, timeout=60)
    assert cores.each(lambda n: (together.wait(), n * n)[1], range(12)) == [n * n for n in range(12)]


def test_shared_work_is_not_shared_again(four_cores):
    def stays_in_its_thread(_):
        return set(cores.each(lambda _: threading.get_ident(), range(50))) == {threading.get_ident()}

    assert all(cores.each(stays_in_its_thread, range(4)))


def test_an_error_in_any_thread_reaches_the_caller(four_cores):
    with pytest.raises(ZeroDivisionError):
        cores.each(lambda n: 1 / n, [3, 2, 1, 0, 1])


def test_needless_work_is_given_up(four_cores):
    context, event, done = copy_context(), threading.Event(), []
    context.run(cores.needless.set, event)
    with pytest.raises(cores.NeedlessError):
        context.run(cores.each, lambda n: (event.set(), done.append(n)), range(100))
    assert len(done) <= 4


def test_the_user_can_limit_the_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert cores.thread_count() == 1


COUNTING = """
from contextlib import ExitStack, nullcontext
from rxdsp import cores
from rxdsp.runtime import batch
batch.distributed.LocalCluster = lambda n_workers, **_: nullcontext(n_workers)
print(cores.thread_count(), batch._local_cluster(ExitStack(), None, 1.0))
"""
# In a mount namespace of its own, the process sees what `docker run --cpus 1` would show it.
ONE_CORE_QUOTA = 'mount -t tmpfs none /sys/fs/cgroup && echo "100000 100000" > /sys/fs/cgroup/cpu.max && exec "$@"'


@pytest.mark.skipif(sys.platform != "linux" or os.cpu_count() < 2, reason="needs Linux and two cores")
@pytest.mark.parametrize("limit", ["affinity", "quota"])
def test_threads_and_batch_workers_keep_to_a_containers_cores(limit):
    pytest.importorskip("distributed")
    confined = {
        "affinity": ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0)))],
        "quota": ["unshare", "--map-root-user", "--mount", "sh", "-c", ONE_CORE_QUOTA, "sh"],
    }[limit]
    if not shutil.which(confined[0]) or subprocess.run([*confined, "true"], capture_output=True).returncode:
        pytest.skip(f"{confined[0]} does not work here")
    environment = os.environ | {"OMP_NUM_THREADS": "8"}
    done = subprocess.run([*confined, sys.executable, "-c", COUNTING], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["1", "1"], done.stderr
