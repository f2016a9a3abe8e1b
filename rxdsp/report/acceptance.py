"""A link against the limits of a hand-over: pass, fail, or unknown where the measurement cannot tell."""

import math
from collections.abc import Iterator
from dataclasses import astuple, dataclass

import numpy as np

from rxdsp.errors import RxdspError
from rxdsp.incidents.route import RouteMap
from rxdsp.report.names import span_names
from rxdsp.report.tables import UNKNOWN, ResultTable, Row, measured
from rxdsp.result import ProfileData

# Next to an amplifier a loss cannot be told from a lower gain.
DEAD_CELLS = 2.0


@dataclass(frozen=True)
class Limits:
    """None is not checked."""

    max_loss_db: float | None = None
    max_span_loss_db: float | None = None
    max_db_per_km: float | None = None
    min_launch_dbm: float | None = None
    max_launch_dbm: float | None = None


@dataclass(frozen=True)
class Check:
    where: str
    what: str
    value: float | None
    sigma: float | None
    limit: float | None
    verdict: str
    note: str = ""


@dataclass(frozen=True)
class Acceptance:
    checks: list[Check]
    method: str

    @property
    def verdict(self) -> str:
        verdicts = {check.verdict for check in self.checks}
        return next(verdict for verdict in ("fail", "unknown", "pass") if verdict in verdicts)

    @property
    def table(self) -> ResultTable:
        def row(check: Check) -> list[str]:
            value = measured({"value": check.value, "sigma": check.sigma}, "value", "sigma", 2 + ("/km" in check.what))
            shown = " ".join(text for text in (value, check.note) if text not in ("", UNKNOWN))
            return [
                check.where,
                check.what,
                shown,
                "" if check.limit is None else f"{check.limit:g}",
                check.verdict.upper(),
            ]

        return ResultTable(["Where", "What", "Measured", "Limit", "Verdict"], list(map(row, self.checks)))


def judge(profile: ProfileData, limits: Limits, sigmas: float) -> Acceptance:
    """A figure passes or fails only if its error bar of this many `sigmas` lies wholly on one side of its limit."""
    given = [limit for limit in astuple(limits) if limit is not None]
    if not given or not np.isfinite([*given, sigmas]).all():
        raise RxdspError("Give at least one limit, as a number, such as --max-loss-db 0.5. --help lists them.")
    if (
        (low_dbm := limits.min_launch_dbm) is not None
        and (high_dbm := limits.max_launch_dbm) is not None
        and low_dbm > high_dbm
    ):
        raise RxdspError("--min-launch-dbm is above --max-launch-dbm, so no link could pass. Swap them.")
    if not profile.spans:
        raise RxdspError("This run has no spans to judge: it has no profile, or that of the correlation method.")
    route, checks = RouteMap.of(profile), list[Check]()
    for number, (span, name) in enumerate(zip(profile.spans, span_names(profile), strict=True), 1):
        where = f"Span {number}" + f" ({name})" * bool(name)
        checks += _span_checks(span, where, limits, sigmas)
        if limits.max_loss_db is not None:
            checks += _loss_checks(profile, span, route, limits.max_loss_db, sigmas)
            checks.append(_unseen_check(profile, span, where, limits.max_loss_db))
    checks += [Check("Link", "Warning", None, None, None, "unknown", warning) for warning in profile.warnings]
    method = (
        f"Each ± is one standard deviation. A figure is unknown if it lies within {sigmas:g} of them of its limit. "
        f"A loss within {DEAD_CELLS * (profile.step_km or 0):.1f} km of a span's end cannot be seen. "
        "Launch powers are only as good as the nonlinear coefficient."
    )
    return Acceptance(checks, method)


def _check(where: str, what: str, figure: tuple[float | None, float | None], limit: float, sigmas: float) -> Check:
    """For a `figure` with its sigma. The limit is an upper one, unless `sigmas` is negative."""
    value, sigma = figure
    if value is None or sigma is None or not abs(value - limit) > abs(sigmas) * sigma:
        return Check(where, what, value, sigma, limit, "unknown")
    return Check(where, what, value, sigma, limit, "pass" if (limit - value) * math.copysign(1, sigmas) > 0 else "fail")


def _span_checks(span: Row, where: str, limits: Limits, sigmas: float) -> Iterator[Check]:
    for what, keys, limit, side in (
        ("Loss in all, dB, at most", ("total_loss_db", "total_loss_sigma_db"), limits.max_span_loss_db, 1),
        ("Attenuation, dB/km, at most", ("loss_db_per_km", "loss_sigma_db_per_km"), limits.max_db_per_km, 1),
        ("Launch, dBm, at least", ("launch_dbm", "launch_sigma_db"), limits.min_launch_dbm, -1),
        ("Launch, dBm, at most", ("launch_dbm", "launch_sigma_db"), limits.max_launch_dbm, 1),
    ):
        if limit is not None:
            yield _check(where, what, (span.get(keys[0]), span.get(keys[1])), limit, side * sigmas)


def _loss_checks(profile: ProfileData, span: Row, route: RouteMap, limit_db: float, sigmas: float) -> Iterator[Check]:
    for event in profile.events:
        if event["kind"] == "loss" and span["start_km"] <= event["z_km"] < span["end_km"]:
            is_named = route.route.sites or route.route.landmarks
            where = f"{event['z_km']:.1f} km" + (f" ({route.place(event['z_km'])})" if is_named else "")
            yield _check(
                where, "Lumped loss, dB, at most", (event["loss_db"], event["loss_sigma_db"]), limit_db, sigmas
            )


def _unseen_check(profile: ProfileData, span: Row, where: str, limit_db: float) -> Check:
    """To find no loss proves nothing where one at the limit would not have shown."""
    dead_km, z_km = DEAD_CELLS * (profile.step_km or 0), profile.z_km
    inside = (z_km > span["start_km"] + dead_km) & (z_km < span["end_km"] - dead_km)
    # A loss that was found has its own check, and takes up any other beside it.
    for found_km in (event["z_km"] for event in profile.events if event["kind"] == "loss"):
        inside &= abs(z_km - found_km) > dead_km
    hidden = inside & ~(profile.detectable_loss_db <= limit_db)
    if inside.any() and not hidden.any():
        return Check(where, "No other lumped loss above, dB", None, None, limit_db, "pass", "One would have shown.")
    hidden_km = np.diff(profile.edges_km)[hidden].sum() if inside.any() else span["end_km"] - span["start_km"]
    note = f"Noise could hide one along {hidden_km:.1f} km. Take more captures."
    return Check(where, "No other lumped loss above, dB", None, None, limit_db, "unknown", note)
