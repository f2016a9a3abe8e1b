"""One simulated fault gives one incident of the right kind and size."""

import itertools

import pytest

import rxdsp
from rxdsp.config.simulation import Ageing, Cut, LaunchChange, Loss
from rxdsp.incidents.book import IncidentBook
from rxdsp.monitor.averager import Averager
from rxdsp.sim.source import open_bench
from tests.links import config_in, through_stages

HEALTHY = ("simulation.losses=[]", "simulation.samples=200000", "simulation.pattern_symbols=4096")
BEND, AGEING = Loss(z_km=20.5, loss_db=0.8), Ageing(span=2, db_per_km=0.03)


@pytest.fixture(scope="module")
def link(tmp_path_factory):
    """The config, the bench, and a way to watch stretches of captures that follow six healthy ones."""
    config = config_in(tmp_path_factory.mktemp("kinds"), *HEALTHY)
    bench, healthy = open_bench(config), Averager(config)
    for number in range(6):
        healthy.add(through_stages(config, bench.capture(number)))

    def watch(*stretches):
        averager, book, told = Averager(config, healthy.state()), IncidentBook(config), []
        for used, faults in enumerate(itertools.chain.from_iterable([faults] * 4 for faults in stretches), 7):
            averager.add(through_stages(config, bench.capture(used, faults=faults)))
            averager = Averager(config, averager.state()) if used == 8 else averager
            told += book.follow(averager.faults(), used)
        return told

    return config, bench, watch


@pytest.mark.parametrize(
    ("fault", "kind", "span", "z_km", "size_db"),
    [
        (BEND, "loss", 1, 20.5, 0.8),
        (AGEING, "span-loss", 2, None, 1.2),
        (LaunchChange(span=2, change_db=1.5), "amplifier", 2, 44, 1.5),
        (LaunchChange(span=1, change_db=-1), "amplifier", 1, 0, -1),
    ],
)
def test_a_fault_is_one_incident_until_it_is_mended(link, fault, kind, span, z_km, size_db):
    told = link[2]((fault,), ())
    assert {(one.id, one.kind, one.span) for one in told} == {(told[0].id, kind, span)}
    assert [one.state for one in told] == ["open"] * (len(told) - 1) + ["cleared"]
    assert told[-1].z_km == pytest.approx(z_km, abs=1)
    assert abs(told[-1].size_db - size_db) < min(0.2, 4 * told[-1].size_sigma_db)


def test_a_bend_in_a_span_that_has_aged_much_is_an_incident_of_its_own(link):
    """To first order, so large a change leaves an error that hides the bend."""
    aged, bend = Ageing(span=1, db_per_km=0.12), Loss(z_km=20.5, loss_db=0.6)
    span, lump = {one.id: one for one in link[2]((aged,), (aged, bend), (bend,))}.values()
    assert [(one.kind, one.state) for one in (span, lump)] == [("span-loss", "cleared"), ("loss", "open")]
    assert (span.size_db, lump.size_db) == (pytest.approx(0.12 * 44, abs=0.3), pytest.approx(0.6, abs=0.15))


def test_a_cut_fibre_is_a_lost_signal_and_a_notebook_shows_it(link, capsys):
    config, bench, _ = link
    captures = [bench.capture(number, faults=(Cut(),) * (number > 0)) for number in range(3)]
    profile = rxdsp.estimate(config, captures, progress=True)
    assert [(one["kind"], one["severity"]) for one in profile.incidents] == [("signal-lost", "critical")]
    assert "3/3" in capsys.readouterr().out and "The signal is lost" in profile._repr_html_()
