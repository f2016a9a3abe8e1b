"""The real stages give one result, however they are run and whatever happens to them."""

import os
import random

import pytest

from benchmarks import faults
from benchmarks.small_link import finish, largest_difference_db, start

CAPTURES = 24
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def link(tmp_path_factory):
    folder = tmp_path_factory.mktemp("link")
    return folder, faults.undisturbed_run(folder, CAPTURES)


@pytest.mark.skipif(os.name != "posix", reason="it freezes processes")
def test_a_short_fault_campaign(link):
    folder, reference = link
    kinds = ["kill a stage", "freeze a stage", "kill the run", "kill a stage", "kill the average"]
    options = faults.LAYOUTS[2]
    outcome = faults.disturbed_run(
        folder, folder / "disturbed", faults.SHORT_TIMEOUTS + options, kinds, random.Random(1), reference
    )
    assert outcome.failures == []
    assert outcome.faults.total() >= 4
    assert outcome.faults["kill the average"] == 1


def test_a_batch_matches_a_run(link):
    pytest.importorskip("distributed")
    folder, reference = link
    profile = finish(start(folder, folder / "batch", "--workers", "2", command="batch"), folder / "batch")
    assert profile["captures_used"] == CAPTURES
    assert largest_difference_db(profile, reference) <= 0.001
