"""The simulated link as it really is, for propagating through and for scoring against."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from rxdsp.config import Config
from rxdsp.config.simulation import Ageing, Cut, LaunchChange, LinkFault, Loss, Simulation
from rxdsp.errors import ConfigError
from rxdsp.link import Array

NEPER_PER_DB = math.log(10) / 10
PLANCK_J_S = 6.62607015e-34
# PMD is one waveplate in each piece of about this length, and a pump's gain is even along each.
PIECE_KM = 2.5
PUMP_DB_PER_KM = 0.24


@dataclass(frozen=True)
class Stretch:
    """Uniform fibre with no lumped loss or amplifier inside. `start_dbm` is the power of one channel."""

    span: int
    start_km: float
    end_km: float
    start_dbm: float
    loss_db_per_km: float
    beta2_ps2_km: float
    beta3_ps3_km: float
    gamma_per_w_km: float

    @property
    def end_dbm(self) -> float:
        """The power of one channel where the stretch ends."""
        return self.start_dbm - self.loss_db_per_km * (self.end_km - self.start_km)

    def integral_mw_km(self, z_km: Array) -> Array:
        """The integral of this stretch's power from its start to each distance: P0 (1 - exp(-alpha z)) / alpha."""
        length_km = np.clip(z_km, self.start_km, self.end_km) - self.start_km
        alpha = self.loss_db_per_km * NEPER_PER_DB
        return np.asarray(10 ** (self.start_dbm / 10) * (-np.expm1(-alpha * length_km) / alpha if alpha else length_km))


@dataclass(frozen=True)
class Truth:
    """The link during one capture."""

    stretches: tuple[Stretch, ...]
    losses: tuple[tuple[float, float], ...]  # (z_km, loss_db), by distance
    is_cut: bool = False

    def power_dbm(self, z_km: Array) -> Array:
        """The power at each distance, both polarisations together. NaN outside the link."""
        z_km = np.asarray(z_km, float)
        power = np.full(z_km.shape, np.nan)
        for part in self.stretches:
            inside = (part.start_km <= z_km) & (z_km <= part.end_km)
            power = np.where(inside, part.start_dbm - part.loss_db_per_km * (z_km - part.start_km), power)
        return power

    def cell_power_dbm(self, edges_km: Array) -> Array:
        """The mean power in each cell, which `Profile.power_dbm` estimates in cells of up to 3 km."""
        integral = np.sum([part.integral_mw_km(edges_km) for part in self.stretches], axis=0)
        return np.asarray(10 * np.log10(np.diff(integral) / np.diff(edges_km)))

    def amplifier_noise_per_hz(self, noise_figure_db: float, carrier_thz: float) -> float:
        """Noise density over signal power (1/Hz), both polarisations: the sum of F h nu / P_in over amplifiers.

        One follows each span (Agrawal, Fiber-Optic Communication Systems, ch. 7, at high gain).
        """
        inputs_dbm = {part.span: part.end_dbm for part in self.stretches}.values()
        return sum(PLANCK_J_S * carrier_thz * 1e15 * 10 ** ((noise_figure_db - dbm) / 10) for dbm in inputs_dbm)

    def to_dict(self) -> dict[str, Any]:
        """The profile as straight lines between corners, and the events as profile.json lists them."""
        events: list[dict[str, Any]] = [
            {"kind": "loss", "z_km": z_km, "loss_db": loss_db} for z_km, loss_db in self.losses
        ]
        events += [
            {"kind": "amplifier", "z_km": after.start_km, "gain_db": after.start_dbm - before.end_dbm}
            for before, after in pairwise(self.stretches)
            if before.span != after.span
        ]
        return {
            "z_km": [z_km for part in self.stretches for z_km in (part.start_km, part.end_km)],
            "power_dbm": [dbm for part in self.stretches for dbm in (part.start_dbm, part.end_dbm)],
            "events": sorted(events, key=lambda event: event["z_km"]),
            "cut": self.is_cut,
        }


def _by_span(settings: Simulation, key: str, spans: int) -> tuple[float, ...]:
    """A setting's value for each span, from one value or one per span."""
    value: tuple[float, ...] = getattr(settings, key)
    if len(value) == 1:
        return value * spans
    if len(value) != spans:
        raise ConfigError(f"simulation.{key} has {len(value)} values for {spans} spans. Give one, or one per span.")
    return value


def plates_km(settings: Simulation, length_km: float) -> list[float]:
    """Where the waveplates lie."""
    count = math.ceil(length_km / PIECE_KM) if settings.pmd_ps_sqrt_km else 0
    return [(k + 0.5) * length_km / count for k in range(count)]


def _pumped_db(backward_db: float, forward_db: float, length_km: float, z_km: float) -> float:
    """What pumps with these on-off gains have added `z_km` into their span. The gain follows a pump's power."""
    fade = PUMP_DB_PER_KM * NEPER_PER_DB
    pumps = (backward_db, fade), (forward_db, -fade)
    return sum(gain_db * math.expm1(rate * z_km) / math.expm1(rate * length_km) for gain_db, rate in pumps if gain_db)


def _places_km(config: Config, settings: Simulation, lumps: Iterable[tuple[float, float]]) -> list[float]:
    """Of all that lies along the link. Raises ConfigError for what lies beyond it."""
    tables = {key: [one.z_km for one in getattr(settings, key)] for key in ("pdl", "filters", "echoes")}
    tables["losses"] = [z_km for z_km, _ in lumps]
    for key, places_km in tables.items():
        if places_km and max(places_km) >= config.link.length_km + 1e-9 * (key != "losses"):
            raise ConfigError(
                f"simulation.{key}: z_km = {max(places_km):g} is not inside the link, which is "
                f"{config.link.length_km:g} km long. Give it in km from the transmitter."
            )
    return [z_km for places_km in tables.values() for z_km in places_km] + plates_km(settings, config.link.length_km)


def _levels(settings: Simulation, faults: Sequence[LinkFault], lengths_km: Sequence[float]) -> list[list[float]]:
    """Each span's launch, attenuation, backward and forward pump, with the faults.

    A launch falls by its amplifier's `passed_share` of all that the faults take from that amplifier's input, in dB.
    """
    keys = "launch_dbm", "loss_db_per_km", "passed_share", "raman_gain_db", "forward_raman_gain_db"
    spans = len(lengths_km)
    launches_dbm, slopes, shares, *pumps_db = (list(_by_span(settings, key, spans)) for key in keys)
    ends_km, lost_db = list(accumulate(lengths_km))[:-1], [0.0] * spans
    for fault in faults:
        if isinstance(fault, Ageing | LaunchChange) and fault.span > spans:
            raise ConfigError(f"The simulated link has no span {fault.span}. Give one from 1 to {spans}.")
        if isinstance(fault, Ageing):
            slopes[fault.span - 1] += fault.db_per_km
            lost_db[fault.span - 1] += fault.db_per_km * lengths_km[fault.span - 1]
        elif isinstance(fault, LaunchChange):
            launches_dbm[fault.span - 1] += fault.change_db
            lost_db[fault.span - 1] -= fault.change_db
        elif isinstance(fault, Loss):
            lost_db[bisect_right(ends_km, fault.z_km)] += fault.loss_db
    for span in range(1, spans):
        launches_dbm[span] -= shares[span] * lost_db[span - 1]
        lost_db[span] += shares[span] * lost_db[span - 1]
    return [launches_dbm, slopes, *pumps_db]


def true_link(config: Config, faults: Sequence[LinkFault]) -> Truth:
    """The config's spans with these faults, in stretches that end at each loss and at all else that lies along them."""
    settings, spans, carrier_thz = config.simulation or Simulation(), config.link.spans, config.signal.carrier_thz
    if any(span.dispersion_ps_nm_km is None or span.gamma_per_w_km is None for span in spans):
        raise ConfigError("A simulated span needs its dispersion_ps_nm_km and gamma_per_w_km. Give both for each.")
    by_span = _levels(settings, faults, config.link.lengths_km)
    lumps = tuple(sorted((loss.z_km, loss.loss_db) for loss in faults if isinstance(loss, Loss)))
    places_km, stretches, start_km = _places_km(config, settings, lumps), [], 0.0
    for index, (span, launch_dbm, slope, backward_db, forward_db) in enumerate(zip(spans, *by_span, strict=True)):
        end_km = start_km + span.length_km
        pieces_km = np.arange(start_km, end_km - 0.1, PIECE_KM).tolist() if backward_db or forward_db else []
        cuts_km = sorted({start_km, end_km, *pieces_km, *(z_km for z_km in places_km if start_km <= z_km < end_km)})
        beta2, beta3 = span.beta2_ps2_km(carrier_thz) * settings.dispersion_scale, span.beta3_ps3_km(carrier_thz)
        for near, far in pairwise(cuts_km):
            first_db, last_db = (
                _pumped_db(backward_db, forward_db, span.length_km, z_km - start_km) for z_km in (near, far)
            )
            lost_db = slope * (near - start_km) + sum(loss_db for z_km, loss_db in lumps if start_km <= z_km <= near)
            dbm, db_per_km = launch_dbm - lost_db + first_db, slope - (last_db - first_db) / (far - near)
            stretches.append(Stretch(index, near, far, dbm, db_per_km, beta2, beta3, span.gamma_at(carrier_thz)))
        start_km = end_km
    return Truth(tuple(stretches), lumps, any(isinstance(fault, Cut) for fault in faults))
