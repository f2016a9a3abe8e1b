"""Losses that take many captures to see."""

import numpy as np
import pytest

from rxdsp.config.simulation import Loss
from rxdsp.monitor.averager import Averager
from rxdsp.sim.source import open_bench
from tests.links import config_in, live_profile, through_stages, turns

FAINT = Loss(z_km=70, loss_db=0.4)
LARGE = Loss(z_km=10, loss_db=2)
NOISY = (
    "simulation.losses=[]",
    "simulation.samples=70000",
    "simulation.pattern_symbols=2048",
    "simulation.snr_db=17",
    "simulation.launch_dbm=8.5",
    "ppe.step_km=3",
)


@pytest.fixture(scope="module")
def link(tmp_path_factory):
    """Captures of each state of the link, and a way to watch some."""
    config = config_in(folder := tmp_path_factory.mktemp("faint"), *NOISY)
    bench, numbers = open_bench(config), iter(range(1000))
    states = {"healthy": ((), 64), "faint": ((FAINT,), 48), "large": ((LARGE,), 48), "both": ((LARGE, FAINT), 32)}
    packets = {
        name: [through_stages(config, bench.capture(next(numbers), faults=losses)) for _ in range(count)]
        for name, (losses, count) in states.items()
    }
    return packets, lambda *overrides, state=None: Averager(config_in(folder, *NOISY, *overrides), state)


def assert_is(fault, loss):
    assert abs(fault["size_db"] - loss.loss_db) < 3 * fault["size_sigma_db"]
    assert abs(fault["z_km"] - loss.z_km) < 3


@pytest.mark.parametrize("average", ["cumulative", "window", "exponential"])
def test_a_faint_loss_is_told_once_at_its_full_size_whatever_is_averaged(link, average):
    packets, averager = link[0], link[1](f"watch.average={average}", "watch.captures=4")
    (fault,) = turns(averager, packets["healthy"] + packets["faint"])
    assert fault["capture"] > 64 + 4, "the loss is not faint enough for this test"
    assert_is(fault, FAINT)
    assert averager.faults()[0].size_db == pytest.approx(FAINT.loss_db, abs=0.08)


def test_a_restart_by_hand_and_a_resume_keep_the_evidence(link):
    packets, make = link
    expected = turns(make(), packets["healthy"] + packets["faint"][:32])
    first = make()
    assert turns(first, packets["healthy"] + packets["faint"][:3]) == []
    first.restart_average()
    assert turns(make(state=first.state()), packets["faint"][3:32]) == expected != []


def test_healthy_captures_after_a_baseline_do_not_dilute_a_loss(link):
    packets, averager = link[0], link[1]()
    turns(averager, packets["healthy"][:52])
    averager.set_baseline()
    (fault,) = turns(averager, packets["healthy"][52:] + packets["faint"][:36])
    assert_is(fault, FAINT)
    assert averager.faults()[0].size_db == pytest.approx(FAINT.loss_db, abs=0.1)


def test_an_early_change_does_not_dull_the_watch_for_good(link):
    packets, averager = link[0], link[1]()
    large, faint = turns(averager, packets["healthy"][:3] + packets["large"] + packets["both"])
    assert_is(large, LARGE)
    assert_is(faint, FAINT)
    cleared = turns(averager, packets["healthy"][3:])
    assert [(fault["state"], round(fault["z_km"], -1)) for fault in cleared] == [("cleared", 10), ("cleared", 70)]
    assert averager.faults() == []


def test_a_loss_at_the_threshold_does_not_come_and_go(link):
    packets, make = link
    for least_db in (0.36, 0.38, 0.4, 0.42, 0.44):
        faults = turns(make(f"watch.min_change_db={least_db}"), packets["healthy"] + packets["faint"])
        assert [fault["state"] for fault in faults] in ([], ["appeared"])


def test_a_drift_of_dispersion_is_no_fault_and_hides_none(tmp_path):
    short = ("simulation.losses=[]", "simulation.pattern_symbols=4096")
    cold, warm = config_in(tmp_path, *short), config_in(tmp_path, *short, "simulation.dispersion_scale=1.005")
    bench, averager = open_bench(cold), Averager(cold)
    turns(averager, [through_stages(cold, bench.capture(k)) for k in range(4)])
    averager.set_baseline()
    bench = open_bench(warm)
    assert turns(averager, [through_stages(cold, bench.capture(k)) for k in range(4, 8)]) == []
    (fault,) = turns(averager, [through_stages(cold, bench.capture(k, faults=(FAINT,))) for k in range(8, 12)])
    assert_is(fault, FAINT)


def test_a_fresh_profile_holds_every_capture_and_agrees_with_the_final_one(link):
    packets, averager = link[0]["large"], link[1]()
    turns(averager, packets[:12])
    live_profile(averager)
    turns(averager, packets[12:])
    fresh, final = (averager.analyse(averager.snapshot(), final) for final in (False, True))
    assert fresh.captures_used == final.captures_used == len(packets)
    assert fresh.z_km == pytest.approx(final.z_km)
    assert np.nanmax(abs(fresh.power_dbm - final.power_dbm) / final.sigma_db) < 0.5
    assert fresh.sigma_db == pytest.approx(final.sigma_db, rel=0.1, nan_ok=True)


def test_a_fresh_profile_shows_a_new_loss_before_its_model_is_refined(link):
    packets, averager = link[0], link[1]()
    turns(averager, packets["healthy"][:16])
    assert live_profile(averager).refined
    assert not averager.refine(averager.snapshot()), "nothing has changed"
    turns(averager, packets["large"][:16])
    (loss,) = (event for event in averager.analyse(averager.snapshot(), False).events if event["kind"] == "loss")
    assert (loss["z_km"], loss["loss_db"]) == (pytest.approx(LARGE.z_km, abs=2), pytest.approx(LARGE.loss_db, abs=0.4))
    assert averager.refine(averager.snapshot())
