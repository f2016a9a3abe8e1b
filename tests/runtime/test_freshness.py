"""The published profile keeps up with the captures."""

import sys

import pytest

from rxdsp.runtime.hub.freshness import FLOOD_PER_S, LONGEST_HOLD_S, MOST_LAG, PROFILE_EVERY, Freshness
from tests.runtime.rig import TWO_PROCESSES, until


def after(captures, per_s=5.0):
    freshness, asked = Freshness(0), []
    for used in range(1, captures + 1):
        freshness.on_used(used, used / per_s)
        asked += [used] * freshness.wants_profile()
    return freshness, asked


def test_a_profile_is_asked_for_every_few_captures():
    assert after(3 * PROFILE_EVERY + 1)[1] == [PROFILE_EVERY, 2 * PROFILE_EVERY, 3 * PROFILE_EVERY]


def test_captures_wait_for_a_profile_that_is_far_behind():
    assert not after(MOST_LAG - 1)[0].must_wait(10)
    freshness = after(MOST_LAG)[0]
    assert freshness.must_wait(10)
    freshness.published = 1
    assert not freshness.must_wait(11)


def test_a_stuck_solver_holds_them_up_only_once():
    freshness = after(MOST_LAG)[0]
    assert freshness.must_wait(10)
    assert not freshness.must_wait(10 + LONGEST_HOLD_S)
    freshness.on_used(MOST_LAG + 1, 40)
    assert not freshness.must_wait(40)


def test_a_flood_of_captures_does_not_wait():
    assert after(100, 0.9 * FLOOD_PER_S)[0].must_wait(10)
    assert not after(100, 1.1 * FLOOD_PER_S)[0].must_wait(10)


@pytest.mark.skipif(sys.platform != "linux", reason="it kills a process")
def test_a_run_waits_for_its_first_profile_even_if_the_solver_dies_on_it(rig):
    rig.save(values := range(1, 31))
    rig.hold("live solve")
    run = rig.run(TWO_PROCESSES)
    solver = rig.held_pid()
    rig.status(lambda status: status["books"]["used"] >= MOST_LAG and status["books"]["in_flight"] >= 2)
    assert len(rig.lines()) == MOST_LAG
    rig.kill(solver)
    until(lambda: len(rig.lines()) > MOST_LAG, "the run to go on")
    run.ends()
    rig.used_exactly(values)
