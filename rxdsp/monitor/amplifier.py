"""How much of a change in a span's launch power is its amplifier's own, and how much it only passed on.

In dB, the launch falls by L = own + s I, where I is the fall of the amplifier's input. Its share s is 0 if it holds
its power, 1 if it holds its gain, and between them if it runs out of gain. One profile gives only L and I. So s is
learnt when the input moves, on the assumption that `own` did not move in the same captures, and is then remembered.
"""

import math
from dataclasses import dataclass, replace

# An input has moved, a share fits, and an amplifier is at fault, at these sigmas.
INPUT_SIGMAS, SHARE_SIGMAS, FAULT_SIGMAS = 3.0, 4.0, 5.0


@dataclass(frozen=True)
class Falls:
    """I and L as measured against the reference, with their sigmas and that of the gain's fall, L - I."""

    input_db: float
    launch_db: float
    input_sigma_db: float
    launch_sigma_db: float
    gain_sigma_db: float

    def own_sigma_db(self, share: float) -> float:
        """Of L - s I: the root of (1 - s) var(L) + s var(L - I) - s (1 - s) var(I)."""
        mixed = (1 - share) * self.launch_sigma_db**2 + share * self.gain_sigma_db**2
        return math.sqrt(abs(mixed - share * (1 - share) * self.input_sigma_db**2))


@dataclass(frozen=True)
class OperatingPoint:
    """Falls since the watch began: of the input, and the two parts of the launch's. `share` is None until learnt."""

    input_db: float = 0.0
    input_sigma_db: float = 0.0
    passed_db: float = 0.0
    own_db: float = 0.0
    own_sigma_db: float = 0.0
    share: float | None = None
    share_sigma: float = 0.0

    @property
    def doubt_db(self) -> float:
        """The RMS error of `own_db` for a share that is not known: |I| / sqrt(3), as any from 0 to 1 may be true."""
        return abs(self.input_db) / math.sqrt(3) if self.share is None else 0.0


@dataclass(frozen=True)
class Amplifier:
    """Its operating points in the `reference`, before the link's latest change (`settled`), and at the last look."""

    reference: OperatingPoint = OperatingPoint()
    settled: OperatingPoint = OperatingPoint()
    now: OperatingPoint = OperatingPoint()

    @property
    def moved_sigmas(self) -> float:
        """How far its own part has moved with the link's latest change."""
        return _apart_sigmas(self.now, self.settled)

    def seen(self, falls: Falls, least_db: float, may_wait: bool) -> "Amplifier":
        """After a look. A change of its own that is under `least_db` is no fault.

        While it `may_wait`, each look judges the latest change afresh. Then the verdict is settled, so that a slow
        drift of the amplifier is not put down to an input that moved long before.
        """
        settled, now = self.settled, self._at(falls, self.settled.share, self.settled.share_sigma)
        has_moved = abs(now.input_db - settled.input_db) > INPUT_SIGMAS * self._step_sigma_db(falls)
        if has_moved and (followed := self._followed(falls, now, least_db)):
            verdict = replace(followed, own_db=settled.own_db, own_sigma_db=settled.own_sigma_db)
            return Amplifier(self.reference, settled if may_wait else verdict, followed)
        is_healthy = abs(now.own_db) < max(least_db, FAULT_SIGMAS * now.own_sigma_db)
        if now.share is None and now.input_db and is_healthy:
            now = self._with_own(falls, OperatingPoint())
        return replace(self, now=now)

    def _step_sigma_db(self, falls: Falls) -> float:
        """Of the input's step since it was settled."""
        return math.hypot(falls.input_sigma_db, self.settled.input_sigma_db)

    def _at(self, falls: Falls, share: float | None, share_sigma: float = 0.0) -> OperatingPoint:
        """The point for a share. For None, it is the one with the least change of the amplifier's own."""
        then = self.reference
        input_db, input_sigma_db = then.input_db + falls.input_db, math.hypot(then.input_sigma_db, falls.input_sigma_db)
        launch_db = then.own_db + then.passed_db + falls.launch_db
        if share is None and abs(input_db) <= INPUT_SIGMAS * input_sigma_db:
            input_db = input_sigma_db = 0.0
        taken = _share(launch_db, input_db) if share is None else share
        # The reference's input drops out as far as the share is the same as then.
        stale_db = (taken - _share(then.passed_db, then.input_db)) * then.input_sigma_db
        sigma_db = math.hypot(falls.own_sigma_db(taken), stale_db, share_sigma * input_db)
        passed_db = taken * input_db
        return OperatingPoint(input_db, input_sigma_db, passed_db, launch_db - passed_db, sigma_db, share, share_sigma)

    def _followed(self, falls: Falls, now: OperatingPoint, least_db: float) -> OperatingPoint | None:
        """The point if the launch has moved with the input, by anything from none to all. Else None."""
        settled = self.settled
        if settled.share is not None and abs(_apart_sigmas(now, settled)) < SHARE_SIGMAS:
            return now
        input_db, launch_db = now.input_db - settled.input_db, _launch_db(now) - _launch_db(settled)
        share = _share(launch_db, input_db)
        stale_db = (share - _share(settled.passed_db, settled.input_db)) * settled.input_sigma_db
        sigma_db = math.hypot(falls.own_sigma_db(share), settled.own_sigma_db, stale_db)
        if abs(launch_db - share * input_db) > max(least_db, FAULT_SIGMAS * sigma_db):
            return None
        if settled.doubt_db:  # It is taken to have done then what it does now.
            is_pure = min(share, 1 - share) * abs(input_db) < SHARE_SIGMAS * sigma_db
            return self._at(falls, round(share)) if is_pure else self._at(falls, share, sigma_db / abs(input_db))
        # An input that is back where it began leaves nothing to pass on, so this can fail where the step fitted.
        point = self._with_own(falls, settled)
        is_same = abs(point.own_db - settled.own_db) < least_db or abs(_apart_sigmas(point, settled)) < FAULT_SIGMAS
        return point if is_same else None

    def _with_own(self, falls: Falls, kept: OperatingPoint) -> OperatingPoint:
        """The point whose own part is nearest to that of `kept`. It holds its power or its gain, if either fits."""
        pure = min((self._at(falls, share) for share in (0.0, 1.0)), key=lambda one: abs(_apart_sigmas(one, kept)))
        share = _share(_launch_db(pure) - kept.own_db, pure.input_db)
        if abs(_apart_sigmas(pure, kept)) < SHARE_SIGMAS or share in (0, 1):
            return pure
        return self._at(falls, share, math.hypot(falls.own_sigma_db(share), kept.own_sigma_db) / abs(pure.input_db))


def _share(launch_db: float, input_db: float) -> float:
    """The s from 0 to 1 that brings s I nearest to L."""
    return min(max(launch_db / input_db, 0.0), 1.0) if input_db else 0.0


def _launch_db(point: OperatingPoint) -> float:
    return point.own_db + point.passed_db


def _apart_sigmas(point: OperatingPoint, other: OperatingPoint) -> float:
    """Of their own parts."""
    return (point.own_db - other.own_db) / math.hypot(point.own_sigma_db, other.own_sigma_db, 1e-9)
