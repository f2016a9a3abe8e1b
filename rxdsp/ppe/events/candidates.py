"""The lumped steps and Raman pumps that a link model could have beside its own, and their effects on the profile."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.events import expectations
from rxdsp.ppe.events.linkfit import LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.shapes import Pump

LOSS, GAIN, BACKWARD_PUMP, FORWARD_PUMP, BOTH_PUMPS = range(5)
# What 1 dB of each kind adds to its span's loss.
SPAN_LOSS_DB = np.array([1, -1, -1, -1, -2])
# A loss this near to a span end is the site's own, as its connectors are. It counts in the amplifier's gain.
SITE_KM = 1.0


def kind_of(pump: Pump) -> int:
    return FORWARD_PUMP if pump.is_forward else BACKWARD_PUMP


@dataclass(frozen=True)
class Candidates:
    """Each array has one row for each candidate. `chance` is its prior, and `z_km` is NaN for a pump.

    `effects` are whitened, (candidates, 2, data). The first is that of 1 dB. The second is that of moving 1 dB of a
    step by `spacing_km`, or from the backward to the forward one of both pumps.
    """

    kind: Array
    span: Array
    z_km: Array
    spacing_km: Array
    chance: Array
    effects: Array

    @classmethod
    def losses(cls, fitter: LinkFitter, model: LinkModel) -> Self:
        """On a grid of places, clear of the span ends."""
        z_km, effects = fitter.step_effects(model)
        span, spacing_km = model.span_of(z_km), np.gradient(z_km)
        same = np.diff(span) == 0
        changes, sides = np.diff(effects) * same, np.maximum(np.r_[same, 0] + np.r_[0, same], 1)
        moves = (np.pad(changes, ((0, 0), (0, 1))) + np.pad(changes, ((0, 0), (1, 0)))) / sides
        chance = expectations.LOSS_CHANCE * spacing_km / np.diff(model.ends_km)[span]
        losses = cls(np.full(len(span), LOSS), span, z_km, spacing_km, chance, np.stack([effects.T, moves.T], axis=1))
        return losses[np.minimum(z_km - model.ends_km[span], model.ends_km[span + 1] - z_km) > SITE_KM]

    @classmethod
    def pumps(cls, fitter: LinkFitter, model: LinkModel) -> Self:
        """Backward, forward and both, in each span."""
        backward, forward = fitter.pump_effects(model).transpose(2, 1, 0)
        kind, span = np.repeat([BACKWARD_PUMP, FORWARD_PUMP, BOTH_PUMPS], len(forward)), np.arange(len(forward))
        chances = expectations.BACKWARD_PUMP_CHANCE, expectations.FORWARD_PUMP_CHANCE, expectations.BOTH_PUMPS_CHANCE
        pairs = (backward, 0 * backward), (forward, 0 * forward), (forward + backward, forward - backward)
        effects = np.concatenate([np.stack(pair, axis=1) for pair in pairs])
        return cls(kind, np.tile(span, 3), kind * np.nan, kind * 0.0, np.repeat(chances, len(span)), effects)

    def as_gains(self) -> Self:
        """For losses: a gain in the place of each."""
        chance = self.chance * expectations.GAIN_CHANCE / expectations.LOSS_CHANCE
        return replace(self, kind=np.full(len(chance), GAIN), chance=chance, effects=-self.effects)

    def _columns(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(*(column[rows] for column in self._columns()))

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(self._columns(), other._columns(), strict=True)))

    def includes(self, pump: Pump) -> Array:
        """For each candidate, whether it has that pump."""
        return np.asarray((self.span == pump.span) & np.isin(self.kind, [kind_of(pump), BOTH_PUMPS]))
