"""Faults that come and go on three simulated spans, and how the incidents differ from them.

A story is a sequence of stretches of captures, each given by the faults that stand during it.
"""

import copy
from dataclasses import dataclass, replace
from functools import lru_cache

from rxdsp.config.simulation import Ageing, LaunchChange, Loss
from rxdsp.incidents.book import IncidentBook
from rxdsp.monitor.averager import Averager
from rxdsp.sim.source import open_bench
from tests.links import config_in, through_stages

SPAN_KM, WITHIN_SIGMAS, WITHIN_KM = 40, 4, 3
LINK = (
    f"link.spans=[{{length_km={SPAN_KM}, dispersion_ps_nm_km=17, gamma_per_w_km=1.3, count=3}}]",
    "ppe.step_km=2.5",
    "simulation.losses=[]",
    "simulation.samples=100000",
    "simulation.pattern_symbols=2048",
    "simulation.launch_dbm=10",
    "simulation.snr_db=25",
)
PASSED_SHARES = {"power": 0, "gain": 1, "half": 0.5}


def loss(span, size_db, into_km=17):
    return Loss(z_km=SPAN_KM * (span - 1) + into_km, loss_db=size_db)


def ageing(span, size_db):
    return Ageing(span=span, db_per_km=size_db / SPAN_KM)


def launch(span, size_db):
    return LaunchChange(span=span, change_db=size_db)


def figures(fault):
    """The kind, span and size of its incident."""
    if isinstance(fault, Loss):
        return "loss", int(fault.z_km // SPAN_KM) + 1, fault.loss_db
    if isinstance(fault, Ageing):
        return "span-loss", fault.span, fault.db_per_km * SPAN_KM
    return "amplifier", fault.span, fault.change_db


def one_by_one(appearing, clearing=()):
    """The story in which the faults appear in one order, and then clear in another."""
    rising = [appearing[:count] for count in range(1, len(appearing) + 1)]
    falling = [tuple(one for one in appearing if one not in clearing[: k + 1]) for k in range(len(clearing))]
    return (*rising, *falling)


@dataclass(frozen=True)
class Watched:
    """After `used` captures. `owners` has the fault of each incident's id, and `errors` each size's, with its sigma."""

    averager: Averager
    book: IncidentBook
    used: int = 0
    owners: tuple = ()
    errors: tuple = ()
    wrongs: tuple = ()


class WatchedLink:
    """Its amplifiers hold "power" or "gain", or pass on "half". A `stretch` has so many captures.

    Stories share the stretches that they begin with.
    """

    def __init__(self, folder, holds, *overrides, healthy=6, stretch=4):
        self.config = config_in(folder, *LINK, f"simulation.passed_share={PASSED_SHARES[holds]}", *overrides)
        self._bench, self._stretch = open_bench(self.config), stretch
        self._packet, self.told = lru_cache(256)(self._packet), lru_cache(32)(self.told)
        self._healthy = self.after(Watched(Averager(self.config), IncidentBook(self.config)), (), healthy)

    def _packet(self, number, faults):
        return through_stages(self.config, self._bench.capture(number, faults=sorted(faults, key=figures)))

    def told(self, story):
        """The watch at the end of a story that follows the healthy captures."""
        return self.after(self.told(story[:-1]), story[-1]) if story else self._healthy

    def after(self, watched, faults, captures=None):
        """One stretch later. Its last open incidents must be its faults, and no other may have opened during it."""
        averager, book, opened = copy.copy(watched.averager), copy.deepcopy(watched.book), {}
        used = watched.used + (captures or self._stretch)
        for number in range(watched.used, used):
            averager.add(self._packet(number, frozenset(faults)))
            opened |= {one.id: one for one in book.follow(averager.faults(), number + 1) if one.revision == 1}
        owners, errors, wrongs = dict(watched.owners), [], []
        others = opened | {one.id: one for one in book.open}
        for fault in faults:
            if (incident := next((one for one in book.open if _is_of(one, fault)), None)) is None:
                wrongs.append(("missed", figures(fault)))
                continue
            others.pop(incident.id, None)
            if owners.setdefault(incident.id, fault) != fault or list(owners.values()).count(fault) > 1:
                wrongs.append(("other id", figures(fault)))
            errors.append((error_db := incident.size_db - figures(fault)[2], incident.size_sigma_db))
            if abs(error_db) > WITHIN_SIGMAS * incident.size_sigma_db:
                wrongs.append(("missized", figures(fault), incident.text))
        wrongs += [("extra", one.text) for one in others.values()]
        return Watched(
            averager,
            book,
            used,
            tuple((name, fault) for name, fault in owners.items() if fault in faults),
            (*watched.errors, *errors),
            (*watched.wrongs, *((*wrong, f"at capture {used}") for wrong in wrongs)),
        )

    def resumed(self, watched):
        """Through a checkpoint."""
        return replace(watched, averager=Averager(self.config, watched.averager.state()))


def _is_of(incident, fault):
    is_placed = not isinstance(fault, Loss) or abs((incident.z_km or 0) - fault.z_km) < WITHIN_KM
    return is_placed and (incident.kind, incident.span) == figures(fault)[:2]
