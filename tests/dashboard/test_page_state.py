"""What the page is told, with a clock that the test moves."""

import json

import numpy as np
import pytest

from rxdsp.dashboard.overview import overview
from rxdsp.dashboard.page_state import PageState
from rxdsp.dashboard.waterfall import MAX_ROWS, Waterfall
from rxdsp.profile import Profile
from rxdsp.transport.stream import CaptureReport, Health, IncidentChange, ProfileUpdate
from tests.dashboard.support import BEND, made_up_book, made_up_profile

ENVELOPE = {"run": "first", "sequence": 1, "published_unix_s": 1.0}


def parts(page_state):
    return json.loads(json.dumps(page_state.updates(""), allow_nan=False))["parts"]


def test_states_follow_the_run():
    now_s = [0.0]
    page_state = PageState("here", clock=lambda: now_s[0])

    def state_after(seconds, *messages):
        now_s[0] += seconds
        for message in messages:
            page_state.take(message)
        return page_state.status()[0]

    beat, capture = Health(**ENVELOPE, state="running"), CaptureReport(**ENVELOPE, source="a", accepted=True)
    assert state_after(100) == "waiting"
    page_state.set_connected(True)
    assert state_after(1, beat) == "waiting"
    assert state_after(1, capture, ProfileUpdate(**ENVELOPE, profile=made_up_profile())) == "live"
    assert state_after(11) == "stale"
    assert state_after(1, beat) == "live"
    assert state_after(60, beat) == "stale" and "No usable capture" in page_state.status()[1]
    assert state_after(0, capture) == "live"
    assert state_after(100, beat) == "live", "a slow scope is not a stale one"
    page_state.set_connected(False)
    assert state_after(1) == "disconnected"
    assert state_after(1, Health(**ENVELOPE, state="finished")) == "finished"
    page_state.set_connected(True)
    assert state_after(1, Health(**ENVELOPE | {"run": "second"}, state="running")) == "waiting"
    assert parts(page_state)["profile"] is None


def test_the_incident_log_outlasts_the_run_and_an_old_answer_undoes_no_change():
    page_state, book = PageState("here"), made_up_book()
    (opened,), (cleared,) = book.follow([BEND], 3), book.follow([], 4)
    page_state.take(IncidentChange(**ENVELOPE, **cleared.to_dict()))
    page_state.add_to_log([opened.to_dict()])
    page_state.take(Health(**ENVELOPE, state="finished"))
    assert parts(page_state)["incidents"]["cleared"] == [cleared.to_dict()]


@pytest.mark.parametrize(
    ("state", "failures", "severity"),
    [("running", [], None), ("running", ["The watch failed."], "major"), ("finished", [], "warning")],
)
def test_a_link_is_clear_only_while_it_is_watched(state, failures, severity):
    page_state = PageState("here")
    page_state.set_connected(True)
    page_state.take(ProfileUpdate(**ENVELOPE, profile=made_up_profile()))
    page_state.take(Health(**ENVELOPE, state=state, failures=failures))
    (row,) = overview({"1": page_state})
    assert row["severity"] == severity and bool(row["detail"]) == bool(severity)


def test_a_stored_profile_promises_no_new_one():
    stored = made_up_profile(warnings=["It is from before the newest incident. A new one is being solved."])
    assert Profile.from_dict(stored.to_dict()).warnings == ["It is from before the newest incident."]


def test_a_page_is_sent_only_what_changed():
    page_state = PageState("here")
    page_state.take(ProfileUpdate(**ENVELOPE, profile=Profile()))
    cursor = page_state.updates("")["cursor"]
    page_state.take(Health(**ENVELOPE, state="running"))
    assert list(page_state.updates(cursor)["parts"]) == ["health"]
    assert "profile" in PageState("restarted").updates(cursor)["parts"]


def test_the_waterfall_keeps_the_whole_run_in_bounded_rows():
    waterfall = Waterfall()
    for used in range(1, 1001):
        changed = used > 10
        waterfall.add(made_up_profile(used, 2.0 * changed, captures_averaged=used - 10 * changed), used)
    content = waterfall.content()
    assert len(content["captures"]) <= MAX_ROWS and (content["captures"][0], content["captures"][-1]) == (1, 1000)
    assert not np.any(content["change_db"][0]) and content["change_db"][-1] == [0] * 70 + [-2] * 30


def test_the_waterfall_uses_the_baseline_blanks_noise_and_restarts_with_other_cells():
    waterfall, baseline_dbm = Waterfall(), made_up_profile().power_dbm + 0.1
    waterfall.add(made_up_profile(1, 1.0, baseline_dbm=baseline_dbm), 1)
    assert waterfall.content()["change_db"] == [pytest.approx([0] * 70 + [-1.1] * 30)]
    waterfall.add(made_up_profile(2, cells=50), 2)
    assert waterfall.content()["captures"] == [2]


def test_light_that_sinks_into_the_noise_still_shows_as_a_fall():
    waterfall, healthy = Waterfall(), made_up_profile()
    waterfall.add(healthy, 1)
    dark = {"power_mw": np.full(100, -0.01), "power_dbm": np.full(100, np.nan), "sigma_mw": np.full(100, 0.1)}
    waterfall.add(made_up_profile(2, captures_averaged=1, **dark), 2)
    assert waterfall.content()["change_db"][1] == pytest.approx(-10 - healthy.power_dbm, abs=0.01)
