"""Faults that stand side by side each give one incident, whatever the amplifiers pass on."""

from dataclasses import replace
from functools import cache
from itertools import permutations, product

import pytest

from rxdsp.monitor.amplifier import Amplifier, Falls
from rxdsp.monitor.averager import Averager
from rxdsp.packet import Packet
from tests.monitor.stories import WatchedLink, ageing, launch, loss, one_by_one

BEND, FALL, RISE = loss(1, 1.5), launch(2, -2.5), launch(2, 1.5)
QUICK = ("simulation.step_km=0.5", "simulation.samples=70000", "simulation.snr_db=29", "ppe.refine=false")
NOISY = (*QUICK, "simulation.snr_db=16", "simulation.launch_dbm=9")


@pytest.fixture(scope="module")
def link(tmp_path_factory):
    """By what its amplifiers hold."""
    return cache(lambda holds: WatchedLink(tmp_path_factory.mktemp(holds), holds, *QUICK, healthy=3, stretch=2))


@pytest.mark.parametrize(
    ("holds", "faults"),
    [
        ("power", (BEND, FALL)),
        ("power", (loss(1, 2.5), FALL)),
        ("power", (loss(1, 2.5), ageing(1, 1.5))),
        ("gain", (BEND, RISE)),
        ("gain", (launch(1, -1.5), launch(3, 1.5))),
        ("half", (loss(1, 2.5), launch(2, -1))),
    ],
)
def test_a_pair_in_every_order(link, holds, faults):
    for orders in product(permutations(faults), repeat=2):
        assert link(holds).told(one_by_one(*orders)).wrongs == (), orders


@pytest.mark.parametrize("holds", ["power", "gain"])
def test_three_faults_in_three_spans(link, holds):
    story = one_by_one((launch(1, -1.5), ageing(2, 1.5), launch(3, -1)), (ageing(2, 1.5), launch(3, -1)))
    assert link(holds).told(story).wrongs == ()


@pytest.mark.parametrize(("holds", "second"), [("power", FALL), ("gain", RISE)])
def test_an_amplifier_is_remembered_across_a_checkpoint_and_a_new_reference(link, holds, second):
    one = link(holds)
    watched = one.after(one.told(()), (BEND,), captures=6)
    for faults in ((BEND, second), (second,), ()):
        watched = one.after(one.resumed(watched), faults)
        assert watched.averager.snapshot().reference.captures > 3, "the first reference was not replaced"
    assert watched.wrongs == ()


def test_a_slow_drift_is_not_put_down_to_a_loss_that_came_long_before():
    """A drift may be seen against the reference before it is a step that restarts the evidence."""
    amplifier = Amplifier()
    for launch_db in (0, 0.1, 0.2, 0.3):
        amplifier = amplifier.seen(Falls(2.5, launch_db, 0.03, 0.01, 0.03), least_db=0.2, may_wait=False)
    assert (amplifier.now.share, amplifier.now.own_db) == (0, pytest.approx(0.3))


def test_a_faint_loss_that_is_passed_on_is_one_incident_and_stays_so_when_another_fault_comes(tmp_path):
    """The next launch shows it long before its own step does, and again after each restart of the evidence."""
    noisy, faint = WatchedLink(tmp_path, "gain", *NOISY, "simulation.seed=3", healthy=24), loss(1, 0.8, into_km=27)
    assert noisy.after(noisy.told(()), (faint,), captures=2).book.open[0].kind == "amplifier", "it is not faint enough"
    watched = noisy.after(noisy.told(()), (faint,), captures=16)
    assert noisy.after(watched, (faint, launch(3, 1.5)), captures=2).wrongs == ()


@pytest.mark.parametrize("holds", ["power", "gain"])
def test_of_two_in_one_capture_the_amplifier_has_a_wide_error_bar_until_its_input_moves_alone(link, holds):
    both, alone = (link(holds).told(story) for story in (((BEND, FALL),), ((BEND, FALL), (FALL,))))
    (in_doubt,), (sure,) = ([one for one in told.book.open if one.kind == "amplifier"] for told in (both, alone))
    assert alone.wrongs == ()
    assert abs(in_doubt.size_db - FALL.change_db) < 2 * in_doubt.size_sigma_db and sure.size_sigma_db < 0.1
    assert link(holds).told(((BEND, FALL), (BEND,), (BEND, launch(2, -1)), (BEND,))).wrongs == ()


def test_a_fall_that_comes_with_as_large_a_loss_shows_once_the_loss_clears(link):
    """Until then, an amplifier that holds its gain would look the same."""
    faults = loss(1, 2.5), FALL
    assert link("power").told((faults, (FALL,), ())).wrongs == (("missed", ("amplifier", 2, -2.5), "at capture 5"),)


@pytest.mark.parametrize("holds", ["power", "gain"])
def test_two_that_clear_in_one_capture_both_clear(link, holds):
    assert link(holds).told((*one_by_one((loss(1, 2.5), FALL)), ())).wrongs == ()


@pytest.mark.parametrize(
    ("holds", "before", "after"),
    [
        ("power", ((loss(1, 2.5),),), ((loss(1, 2.5), FALL), (loss(1, 2.5),))),
        ("power", ((FALL,), (FALL, loss(1, 2.5))), ((FALL, loss(1, 2.5)), (FALL,))),
        ("gain", ((BEND,), (BEND, FALL)), ((BEND, FALL), (BEND,))),
    ],
)
def test_a_state_that_was_stored_without_its_amplifiers_goes_on(link, holds, before, after):
    watched = link(holds).told(before)
    state, later = watched.averager.state(), {"amplifier", "settled_db"}
    places = [{key: place[key] for key in place.keys() - later} for place in state.meta["places"] if place["key"]]
    old = Packet(state.meta | {"places": places}, state.arrays)
    watched = replace(watched, averager=Averager(link(holds).config, old))
    for faults in after:
        watched = link(holds).after(watched, faults)
    assert watched.wrongs == ()
