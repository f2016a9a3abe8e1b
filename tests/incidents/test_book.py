"""From faults to incidents, and their words."""

from dataclasses import replace

import pytest

from rxdsp.config import parse_config
from rxdsp.errors import ConfigError, RxdspError
from rxdsp.incidents.book import IncidentBook
from rxdsp.incidents.fault import Fault
from rxdsp.incidents.outage import Outages, Silence
from rxdsp.incidents.overlay import with_incidents
from rxdsp.report.tables import event_table
from tests.dashboard.support import BEND, ROUTE, made_up_profile
from tests.links import TABLES, span

LOST = Fault("signal-lost", "signal-lost")


def config_of(*overrides, **tables):
    return parse_config({"signal": TABLES["signal"], "link": {"spans": [span(50)] * 2}} | tables, None, overrides)


def opened(fault, *overrides, **tables):
    (incident,) = IncidentBook(config_of(*overrides, **tables)).follow([fault], 9)
    return incident


@pytest.mark.parametrize(
    ("size_db", "overrides", "severity"),
    [
        (0.3, [], "warning"),
        (0.8, [], "minor"),
        (-2.5, [], "major"),
        (7, [], "critical"),
        (0.8, ["alerts={minor_db=0.2, major_db=0.4, critical_db=0.7}"], "critical"),
    ],
)
def test_the_severity_follows_the_thresholds(size_db, overrides, severity):
    assert opened(replace(BEND, kind="amplifier", size_db=size_db), *overrides).severity == severity


def test_noise_on_a_figure_is_no_news_and_a_new_explanation_keeps_the_id():
    book = IncidentBook(config_of())
    (first,) = book.follow([BEND], 9)
    assert book.follow([replace(BEND, size_db=2.02, z_km=70.1)], 10) == []
    (second,) = book.follow([replace(BEND, kind="span-loss", z_km=None)], 11)
    (last,) = book.follow([], 12)
    assert [(one.id, one.revision, one.kind, one.state) for one in (second, last)] == [
        (first.id, 2, "span-loss", "open"),
        (first.id, 3, "span-loss", "cleared"),
    ]
    assert last.text == f"Cleared. It was: {second.text}"
    assert book.follow([BEND], 13)[0].id != first.id


def test_an_acknowledgement_lasts_until_the_incident_gets_graver():
    book = IncidentBook(config_of())
    book.acknowledge(book.follow([BEND], 9)[0], "On our way")
    assert book.follow([replace(BEND, size_db=3)], 10)[0].acknowledged
    (graver,) = book.follow([replace(BEND, size_db=6)], 11)
    assert (graver.acknowledged, graver.comment) == (False, "On our way")
    with pytest.raises(RxdspError, match="Shorten"):
        book.acknowledge(graver, "x" * 501)


def test_comments_add_up_and_one_that_is_sent_again_is_kept_once():
    book = IncidentBook(config_of())
    (incident,) = book.follow([BEND], 9)
    for comment in ("Crew called", "", "Crew", "Crew called"):
        incident = book.acknowledge(incident, comment)
    assert incident.comment == "Crew called\nCrew"
    with pytest.raises(RxdspError, match="at most 10000"):
        for number in range(30):
            incident = book.acknowledge(incident, f"{number:500}".replace(" ", "x"))


@pytest.mark.parametrize(
    ("signs", "standing"),
    [
        ("D", []),
        ("DD", ["signal-degraded"]),
        ("DDLL", ["signal-lost"]),
        ("LLDD", ["signal-degraded"]),
        ("LLDLD", ["signal-lost"]),
        ("LDL", []),
        ("LDLD", ["signal-degraded"]),
    ],
)
def test_poor_light_and_no_light_are_outages_of_their_own_and_only_one_stands(signs, standing):
    outages = Outages(lost_captures=2)
    for sign in signs:
        outages.on_bad_signal({"L": "signal-lost", "D": "signal-degraded"}[sign], "")
    assert list(outages.standing) == standing


def test_a_baseline_closes_no_outage():
    book = IncidentBook(config_of())
    book.follow([BEND, LOST], 9)
    assert [(one.kind, one.cleared_by) for one in book.close_for_baseline()] == [("loss", "baseline")]
    assert [one.kind for one in book.open] == ["signal-lost"]


@pytest.mark.parametrize(
    ("route", "z_km", "place"),
    [
        ({}, 70, "70.0 km after the transmitter"),
        (ROUTE, 53.2, "3.2 km after Hut B"),
        (ROUTE, 95, "45.0 km after Hut B, 5.0 km before East"),
        (ROUTE | {"slack": [1, 1.25]}, 60, "8.0 km after Hut B"),
        (ROUTE | {"slack": 1.25, "landmarks": [{"name": "Bridge", "z_km": 55}]}, 60, "4.0 km after Bridge"),
        (ROUTE | {"slack": 1.25, "landmarks": [{"name": "Bridge", "route_km": 45}]}, 60, "3.0 km after Bridge"),
    ],
)
def test_a_place_is_told_from_the_last_landmark_along_the_ground(route, z_km, place):
    incident = opened(replace(BEND, z_km=z_km), route=route)
    assert (incident.place, incident.z_km) == (place, z_km) and f"{z_km:.1f} ± 0.2 km of fibre" in incident.text


@pytest.mark.parametrize(
    ("override", "remedy"),
    [
        ("route.sites=['A', 'B']", "Name 3"),
        ("route.slack=2", "1.02 for 2 %"),
        ("route.landmarks=[{name='X', z_km=101}]", "beyond the link"),
        ("route.landmarks=[{name='X', route_km=10}]", "needs route.slack"),
        ("alerts.webhook=localhost:9/hook", "http://HOST:PORT/PATH"),
        ("alerts.minor_db=3", "must rise"),
    ],
)
def test_a_mistake_in_the_names_or_the_alerts_has_its_remedy(override, remedy):
    with pytest.raises(ConfigError, match=remedy):
        config_of(override)


@pytest.mark.parametrize(("incident_sigma_db", "shown_db"), [(0.03, 2.04), (0.3, 2.0)])
def test_an_event_takes_its_incidents_size_only_if_that_is_the_sharper(incident_sigma_db, shown_db):
    incident = opened(replace(BEND, size_db=2.04, size_sigma_db=incident_sigma_db, z_km=70.4, z_sigma_km=0.9))
    profile = made_up_profile(9, 2.0)
    profile.events[-1]["loss_sigma_db"] = 0.05
    event = with_incidents(profile, [incident.to_dict()]).events[-1]
    assert (event["loss_db"], event["z_km"], event["incident"]) == (shown_db, 70, incident.id)


def test_a_loss_that_grew_is_told_with_its_growth_and_its_whole_size():
    incident = opened(replace(BEND, size_db=1.0, before_db=1.49))
    shown = with_incidents(made_up_profile(9, 2.49), [incident.to_dict()])
    assert "grew by 1.00 ± 0.03 dB to 2.49 dB" in incident.text
    assert event_table(shown.events).rows[-1][-1] == "2.49 ± 0.01 dB (grew by 1.00 dB)"


def test_a_profile_that_disagrees_with_an_incident_or_is_older_is_not_made_to_agree():
    shown = with_incidents(made_up_profile(8, 1.0), [opened(replace(BEND, size_sigma_db=0.2)).to_dict()])
    assert shown.events[-1]["loss_db"] == 1.0 and shown.warnings[0].endswith("does not show it.")


def test_silence_is_judged_by_the_sources_own_pace_and_not_while_the_stages_are_busy():
    silence = Silence(config_of())
    for now_s in (0, 20, 40, 1000, 1020):
        silence.on_capture(now_s)
    assert silence.overdue(1110, is_busy=False) is None and silence.overdue(1130, is_busy=True) is None
    assert "110 s" in silence.overdue(1130, is_busy=False) and silence.overdue(1140, is_busy=False) is None
