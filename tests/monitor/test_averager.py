"""Averaging, faults, baselines and stored state."""

import itertools

import numpy as np
import pytest

from rxdsp.errors import CaptureError, ConfigError
from rxdsp.monitor.averager import Averager
from rxdsp.monitor.solve_again import solve_again
from rxdsp.packet import Packet
from rxdsp.sim.source import simulate
from tests.links import SHORT_SAMPLE, assert_true_to, config_in, live_profile, through_stages, turns

# Healthy for captures 0-3, 1 dB for 4-7, 2.5 dB for 8-11, and healthy again.
STORY = (
    "simulation.captures=15",
    "simulation.losses=[{z_km=56.3, loss_db=1, appears_after=4, clears_after=8},"
    "{z_km=56.3, loss_db=2.5, appears_after=8, clears_after=12}]",
)


@pytest.fixture(scope="module")
def story(tmp_path_factory):
    config = config_in(folder := tmp_path_factory.mktemp("story"), *STORY)
    return folder, [through_stages(config, capture) for capture in simulate(config).captures]


def fed(folder, packets, *overrides, state=None):
    averager = Averager(config_in(folder, *overrides), state)
    return averager, turns(averager, packets)


def final(averager):
    return averager.analyse(averager.snapshot(), True)


def test_a_loss_is_one_fault_as_it_grows_and_each_step_restarts_the_average_with_its_reason(story):
    averager, sizes_db, restarts = fed(story[0], [])[0], [], {}
    for used, packet in enumerate(story[1], 1):
        restarts[used] = averager.add(packet).restart
        sizes_db.append(sum(fault.size_db for fault in averager.faults()))
        assert [fault.z_km for fault in averager.faults()] in ([], [pytest.approx(56.3, abs=1)])
    assert sizes_db == pytest.approx([0] * 4 + [1] * 4 + [2.5] * 4 + [0] * 3, abs=0.2)
    assert [used for used, reason in restarts.items() if f"step after capture {used - 1}." in reason] == [5, 9, 13]
    profile = final(averager)
    assert (profile.captures_used, profile.captures_averaged, profile.restart_reason) == (15, 3, restarts[13])
    assert [event["kind"] for event in profile.events] == ["amplifier"] and restarts[13] in profile.summary()


def clipped(packet):
    return Packet(packet.meta | {"quality": packet.meta["quality"] | {"clipped_fraction": 0.03}}, packet.arrays)


def test_clipping_is_told_while_it_is_in_the_average_and_when_a_restart_leaves_it_behind(story):
    folder, packets = story
    averager, _ = fed(folder, [*map(clipped, packets[:3]), packets[3]])
    assert "3.0% of the samples are clipped" in final(averager).warnings[0]
    averager.add(packets[4])
    resumed = final(fed(folder, [], state=averager.state())[0])
    assert (resumed.captures_averaged, resumed.warnings) == (1, [])
    assert "before the step had this warning: 3.0% of the samples are clipped" in resumed.restart_reason


def test_the_link_before_a_fault_can_be_the_baseline_again_after_one_was_set_over_it(story):
    folder, packets = story
    averager, _ = fed(folder, packets[:7])
    healthy = averager.former_baseline()
    averager.set_baseline()
    assert turns(averager, packets[7:8]) == [] and averager.former_baseline().meta == {}
    before = final(averager).to_dict()
    with pytest.raises(ConfigError, match="another link"):
        averager.choose_baseline(fed(folder, [], "link.spans.0.length_km=45")[0].state())
    assert final(averager).to_dict() == before
    averager.choose_baseline(healthy)
    assert [(one.z_km, one.size_db) for one in averager.faults()] == [pytest.approx((56.3, 1), rel=0.15)]


def test_a_loss_from_the_start_that_was_mended_is_a_fault_if_it_returns(story):
    folder, packets = story
    _, faults = fed(folder, packets[4:7] + packets[12:15] + packets[7:8])
    assert [fault["state"] for fault in faults] == ["appeared"]


def test_without_restarts_the_blend_is_admitted(story):
    folder, packets = story
    averager, faults = fed(folder, packets[:8], "watch.restart_on_change=false")
    assert len(faults) == 1
    assert final(averager).captures_averaged == 8
    assert "blends two links" in final(averager).warnings[0]


@pytest.mark.parametrize(("average", "lasts"), [("window", 3), ("exponential", 11)])
def test_a_blend_and_a_doubt_clear_when_their_captures_have_left_the_average(story, average, lasts):
    """An exponential average over 3 captures keeps (2/3)^11 = 1.2 % of what came 11 captures ago."""
    folder, packets = story
    doubted = Packet(
        packets[3].meta | {"quality": packets[3].meta["quality"] | {"doubts": {"x": "Odd"}}}, packets[3].arrays
    )
    settings = ("watch.restart_on_change=false", f"watch.average={average}", "watch.captures=3")
    lossy = itertools.cycle(packets[4:8])
    averager, _ = fed(folder, [*packets[:3], doubted, *itertools.islice(lossy, lasts - 1)], *settings)
    doubt, blend = averager.analyse(averager.snapshot(), False).warnings
    assert doubt == "Odd" and "blends two links" in blend
    for packet in itertools.islice(lossy, 2):
        averager.add(packet)
    assert averager.analyse(averager.snapshot(), False).warnings == []


@pytest.mark.parametrize("failing", ["rxdsp.monitor.comparison.locate", "rxdsp.ppe.estimator.Estimator.screen"])
def test_a_failure_of_the_watch_is_told_and_loses_neither_capture_nor_fault(story, monkeypatch, failing):
    def singular(*_):
        raise np.linalg.LinAlgError("Singular matrix")

    folder, packets = story
    averager, _ = fed(folder, packets[:4])
    with monkeypatch.context() as patch:
        patch.setattr(failing, singular)
        assert "Singular matrix" in averager.add(packets[4]).failure and averager.faults() == []
    assert any("watch for change failed" in warning for warning in final(averager).warnings)
    (fault,) = turns(averager, packets[5:6])
    assert fault["size_db"] == pytest.approx(1, abs=0.2)
    assert (final(averager).captures_used, final(averager).warnings) == (6, [])


def test_sums_that_are_not_numbers_stay_out_of_the_average(story):
    folder, packets = story
    averager, _ = fed(folder, packets[:2])
    with pytest.raises(CaptureError, match="not finite"):
        averager.add(Packet(packets[2].meta, {name: array * np.nan for name, array in packets[2].arrays.items()}))
    assert final(averager).to_dict() == final(fed(folder, packets[:2])[0]).to_dict()


def test_a_window_holds_only_its_captures(story):
    folder, packets = story
    healthy = packets[:4] + packets[12:]
    windowed, last = fed(folder, healthy, "watch.average=window", "watch.captures=2")[0], fed(folder, healthy[-2:])[0]
    np.testing.assert_allclose(final(windowed).power_dbm, final(last).power_dbm, atol=0.03)
    assert final(windowed).captures_averaged == 2


def test_an_exponential_average_has_the_noise_of_its_weights(story):
    folder, packets = story
    healthy, weights = packets[:4] + packets[12:], 0.5 ** np.arange(7)
    faded, whole = (final(fed(folder, healthy, *o)[0]) for o in (["watch.average=exponential", "watch.captures=2"], []))
    expected = np.sqrt(7 * np.sum(weights**2)) / np.sum(weights)
    assert np.median(faded.sigma_db / whole.sigma_db) == pytest.approx(expected, rel=0.1)


def test_a_baseline_shows_a_loss_that_came_between_runs(story):
    folder, packets = story
    later = Averager(config_in(folder))
    later.use_baseline(fed(folder, packets[:4])[0].set_baseline())
    (fault,) = turns(later, packets[4:8])
    profile = final(later)
    assert (fault["state"], fault["capture"], len(later.faults())) == ("appeared", 1, 1)
    assert np.median(profile.change_db[profile.z_km > 58]) == pytest.approx(-1, abs=0.1)
    assert np.median(profile.change_db[profile.z_km < 54]) == pytest.approx(0, abs=0.05)


def test_a_restored_state_goes_on_exactly(story):
    folder, packets = story
    whole, faults = fed(folder, packets[:10])
    first, early = fed(folder, packets[:6])
    second, late = fed(folder, packets[6:10], state=first.state())
    assert early + late == faults
    assert final(second).to_dict() == final(whole).to_dict()


def test_live_profiles_settle_on_the_final_one_and_do_not_change_it(story):
    folder, packets = story
    averager = Averager(config_in(folder))
    for packet in packets[:4]:
        averager.add(packet)
        live = live_profile(averager)
    assert live.refined
    assert np.all(abs(live.power_dbm - final(averager).power_dbm) < live.sigma_db)
    np.testing.assert_array_equal(final(averager).power_dbm, final(fed(folder, packets[:4])[0]).power_dbm)


@pytest.mark.parametrize("override", ["link.spans.0.length_km=45", "signal.reference=other.npy"])
def test_the_state_of_another_link_is_refused(story, override):
    folder, packets = story
    np.save(folder / "other.npy", np.load(folder / "sent.npy")[::-1])
    with pytest.raises(ConfigError, match=f"differs in {'.'.join(override.split('=')[0].split('.')[:2])}"):
        fed(folder, [], override, state=fed(folder, packets[:1])[0].state())


def test_a_stored_average_solves_at_another_step_as_its_captures_do(story):
    folder, packets = story
    again = solve_again(fed(folder, packets[:3])[0].state(), config_in(folder), config_in(folder, "ppe.step_km=1.3"))
    np.testing.assert_allclose(
        again.power_dbm, final(fed(folder, packets[:3], "ppe.step_km=1.3")[0]).power_dbm, atol=1e-3
    )


def test_traffic_that_never_repeats_is_solved_again_on_coarser_and_on_finer_cells(tmp_path):
    once = ("signal.reference_repeats=false", "simulation.pattern_symbols=125000", "simulation.captures=1")
    once += ("simulation.step_km=0.5", "ppe.step_km=4", SHORT_SAMPLE)
    simulated = simulate(config := config_in(tmp_path, *once))
    state = fed(tmp_path, [through_stages(config, simulated.captures[0])], *once)[0].state()
    for step_km, cells in ((5.5, 16), (2, 42)):
        again = solve_again(state, config, config_in(tmp_path, *once, f"ppe.step_km={step_km}"))
        assert len(again.z_km) == pytest.approx(cells, abs=1)
        assert_true_to(again, simulated.truth, 0.3)


def test_noise_from_neighbours_is_not_taken_for_change_or_pdl(tmp_path):
    wdm = ("simulation.wdm={neighbours=2,spacing_ghz=125}", "simulation.step_km=0.5", "simulation.launch_dbm=8")
    simulated = simulate(
        config := config_in(tmp_path, *wdm, "simulation.pattern_symbols=4096", "simulation.captures=10")
    )
    averager, faults = fed(tmp_path, [through_stages(config, capture) for capture in simulated.captures])
    assert np.median(averager.snapshot().scatters) > 4
    assert faults == []
    assert final(averager).captures_averaged >= 9
    assert [event["kind"] for event in final(averager).events] == ["amplifier", "loss"]
