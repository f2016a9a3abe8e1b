"""Work that is shared among threads."""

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
