"""Sharing work among the cores. The pieces are the caller's, so the result does not depend on how many there are."""

import os
import threading
from collections.abc import Callable, Iterable
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
# More would only wait for the memory, and each has working arrays of its own.
MOST_THREADS = 8

_is_shared = ContextVar("is_shared", default=False)
# A thread whose work may become needless gives the event that says so.
needless: ContextVar[threading.Event | None] = ContextVar("needless", default=None)


class NeedlessError(Exception):
    """The work was given up, to leave the cores to other work."""


def check_needed() -> None:
    """For long work to call now and then."""
    if (event := needless.get()) and event.is_set():
        raise NeedlessError


@cache
def usable_count() -> int:
    """The cores that this process may use: the host's, within its CPU affinity and its container's CPU quota."""
    from loky import cpu_count

    return int(cpu_count())


def thread_count() -> int:
    """The usable cores, or OMP_NUM_THREADS if that is less: a stage's process, or a Dask worker, is given one."""
    given = os.environ.get("OMP_NUM_THREADS", "")
    limit = min(int(given), MOST_THREADS) if given.isdecimal() else MOST_THREADS
    return min(limit, usable_count()) if limit > 1 else 1


def each(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`list(map(work, items))`, on all cores. `work` should spend its time outside the interpreter lock."""
    waiting = list(enumerate(items))[::-1]
    results: list[Any] = [None] * len(waiting)
    errors: list[BaseException] = []
    count = 1 if _is_shared.get() else min(thread_count(), len(waiting))

    def take_turns() -> None:
        _is_shared.set(_is_shared.get() or count > 1)
        try:
            while not errors and (taken := _next(waiting)):
                check_needed()
                results[taken[0]] = work(taken[1])
        except BaseException as error:
            errors.append(error)

    helpers = [threading.Thread(target=copy_context().run, args=(take_turns,), daemon=True) for _ in range(count - 1)]
    for helper in helpers:
        helper.start()
    copy_context().run(take_turns)
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[0]
    return results


def _next(waiting: list[tuple[int, Item]]) -> tuple[int, Item] | None:
    try:
        return waiting.pop()
    except IndexError:
        return None
