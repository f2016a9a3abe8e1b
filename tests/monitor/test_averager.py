"""Averaging, alarms, baselines and stored state."""

import itertools

import numpy as np
import pytest

from rxdsp.errors import CaptureError, ConfigError
from rxdsp.monitor.averager import Averager
from rxdsp.monitor.solve_again import solve_again
from rxdsp.packet import Packet
from rxdsp.sim.source import simulate
from tests.links import assert_true_to, config_in, live_profile, through_stages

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
    return averager, [alarm for packet in packets for alarm in averager.add(packet)]


def final(averager):
    return averager.analyse(averager.snapshot(), True)


def test_alarms_tell_the_story_and_the_average_restarts(story):
    averager, alarms = fed(*story)
    assert [(alarm["state"], alarm["capture"]) for alarm in alarms] == [("appeared", 5), ("grew", 9), ("cleared", 13)]
    assert [alarm["loss_db"] for alarm in alarms] == pytest.approx([1, 2.5, 0], abs=0.2)
    assert [alarm["z_km"] for alarm in alarms] == pytest.approx([56.3] * 3, abs=1)
    profile = final(averager)
    assert (profile.captures_used, profile.captures_averaged, profile.alarms) == (15, 3, [])
    assert [event["kind"] for event in profile.events] == ["amplifier"]


def test_a_loss_from_the_start_clears_and_can_return(story):
    folder, packets = story
    _, alarms = fed(folder, packets[4:7] + packets[12:15] + packets[7:8])
    assert [alarm["state"] for alarm in alarms] == ["cleared", "appeared"]


def test_without_restarts_the_blend_is_admitted(story):
    folder, packets = story
    averager, alarms = fed(folder, packets[:8], "watch.restart_on_change=false")
    assert len(alarms) == 1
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


@pytest.mark.parametrize("failing", ["rxdsp.monitor.comparison.locate", "rxdsp.ppe.inverse.estimator.Estimator.screen"])
def test_a_failure_of_the_watch_is_told_and_loses_neither_capture_nor_alarm(story, monkeypatch, failing):
    def singular(*_):
        raise np.linalg.LinAlgError("Singular matrix")

    folder, packets = story
    averager, _ = fed(folder, packets[:4])
    with monkeypatch.context() as patch:
        patch.setattr(failing, singular)
        assert averager.add(packets[4]) == []
    assert any("watch for change failed" in warning for warning in final(averager).warnings)
    (alarm,) = averager.add(packets[5])
    assert alarm["loss_db"] == pytest.approx(1, abs=0.2)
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
    (alarm,) = [alarm for packet in packets[4:8] for alarm in later.add(packet)]
    profile = final(later)
    assert (alarm["state"], alarm["capture"], len(profile.alarms)) == ("appeared", 1, 1)
    assert np.median(profile.change_db[profile.z_km > 58]) == pytest.approx(-1, abs=0.1)
    assert np.median(profile.change_db[profile.z_km < 54]) == pytest.approx(0, abs=0.05)


def test_a_restored_state_goes_on_exactly(story):
    folder, packets = story
    whole, alarms = fed(folder, packets[:10])
    first, early = fed(folder, packets[:6])
    second, late = fed(folder, packets[6:10], state=first.state())
    assert early + late == alarms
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


def test_block_statistics_merge_into_coarser_cells_and_refuse_finer(tmp_path):
    once = ("signal.reference_repeats=false", "simulation.pattern_symbols=125000", "simulation.captures=1")
    once += ("simulation.step_km=0.5",)
    simulated = simulate(config := config_in(tmp_path, *once))
    state = fed(tmp_path, [through_stages(config, simulated.captures[0])], *once)[0].state()
    assert_true_to(solve_again(state, config, config_in(tmp_path, *once, "ppe.step_km=4")), simulated.truth, 0.15)
    with pytest.raises(ConfigError, match="block by block"):
        solve_again(state, config, config_in(tmp_path, *once, "ppe.step_km=1"))


def test_noise_from_neighbours_is_not_taken_for_change_or_pdl(tmp_path):
    wdm = ("simulation.wdm={neighbours=2,spacing_ghz=125}", "simulation.step_km=0.5", "simulation.launch_dbm=8")
    simulated = simulate(
        config := config_in(tmp_path, *wdm, "simulation.pattern_symbols=4096", "simulation.captures=10")
    )
    averager, alarms = fed(tmp_path, [through_stages(config, capture) for capture in simulated.captures])
    assert np.median(averager.snapshot().scatters) > 4
    assert alarms == []
    assert final(averager).captures_averaged >= 9
    assert [event["kind"] for event in final(averager).events] == ["amplifier", "loss"]
