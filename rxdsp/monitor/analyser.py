"""From the averager's state to a published profile."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rxdsp.errors import RxdspError
from rxdsp.link import Array
from rxdsp.monitor import evidence
from rxdsp.monitor.alarms import standing_alarms
from rxdsp.monitor.cells import condition, first_fit, is_ill_posed, too_fine
from rxdsp.monitor.remarks.doubts import receiver_doubts, total_doubts, watch_doubts
from rxdsp.monitor.remarks.whole import described
from rxdsp.monitor.state import Frame, State
from rxdsp.monitor.surveyor import Surveyor
from rxdsp.ppe.events import describe, placing
from rxdsp.ppe.events.parts import part_event
from rxdsp.ppe.events.reading import FittedLink, read_fit
from rxdsp.ppe.inverse.estimator import Estimator
from rxdsp.ppe.inverse.estimators import ESTIMATORS
from rxdsp.ppe.inverse.refine import ProfileFit
from rxdsp.ppe.link.layout import Layout
from rxdsp.ppe.setup import Setup
from rxdsp.ppe.sums.base import Sums
from rxdsp.profile import Profile
from rxdsp.result import CURVES

SETTINGS = {"signal", "link", "receiver", "ppe", "watch", "route"}
NEGATIVE_SIGMAS = 5.0
GAUGE_CAPTURES = 64
NEGATIVE = (
    "No profile: the power comes out negative, so the sign of dispersion_ps_nm_km is probably wrong. Standard fibre "
    "has +17 ps/(nm km); it is its beta2 that is negative, -21.7 ps^2/km."
)


class Analyser:
    """It keeps G and the last fit from one profile to the next, and nothing that a final profile depends on."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.surveyor, self._lock = setup, Surveyor(setup), threading.Lock()
        self._estimators: dict[type[Sums], Estimator[Any]] = {}
        self._live: tuple[Layout, ProfileFit] | None = None
        self._gauged: tuple[object, list[dict[str, Any]]] = None, []
        self._baseline: tuple[Sums, Layout, Array] | None = None

    def estimator(self, frame: Frame, sums: Sums) -> Estimator[Any]:
        """The one for this kind of sums."""
        setup, kind = self.setup, type(sums)
        with self._lock:
            if kind not in self._estimators:
                config, spectrum = setup.config, setup.spectrum(frame.band)
                summed = (
                    setup.axis(frame.band, frame.beta2).phase_per_mw(1)[0] if config.link.lacks_dispersion else None
                )
                self._estimators[kind] = ESTIMATORS[kind](setup.reference, frame.launch, spectrum, config.ppe, summed)
            return self._estimators[kind]

    def layout(self, frame: Frame) -> Layout:
        """The cells of a run."""
        if frame.survey:
            return self.setup.surveyed_layout(frame.band, frame.beta2, frame.survey)
        return self.setup.measured_layout(frame.band, frame.beta2)

    def analyse(self, state: State, final: bool) -> Profile:
        """A `final` profile is refined from scratch. Any other goes on from the last, by one round."""
        try:
            return self._profile(state, final)
        except (np.linalg.LinAlgError, MemoryError) as error:
            raise RxdspError(
                f"The profile could not be solved ({type(error).__name__}: {error}). Try a coarser ppe.step_km; "
                "`rxdsp solve` does that on a run's folder, without the captures."
            ) from error

    def _profile(self, state: State, final: bool) -> Profile:
        config = self.setup.config
        profile = Profile(
            captures_used=state.used,
            receiver=state.receiver,
            settings=config.model_dump(mode="json", include=SETTINGS),
            time_unix_s=state.time_unix_s,
            alarms=standing_alarms(state.places),
            warnings=receiver_doubts(state) + watch_doubts(state),
        )
        if not config.link.spans and "transmitter" in state.receiver:
            return replace(
                profile, calibration={key: state.receiver[key] for key in ("dispersion_ps_nm", "transmitter")}
            )
        if state.frame is None or not (state.average.count or (state.baseline and state.used)):
            return profile
        # Just after the baseline was set, it is all that is known of the link.
        sums = state.average.total() if state.average.count else state.baseline
        assert sums is not None
        if final:  # It has a survey of its own.
            state = replace(state, frame=self.surveyor.framed(self.estimator(state.frame, sums), state.frame, sums))
        return self._with_curves(replace(profile, captures_averaged=state.average.size), state, sums, final)

    def _with_curves(self, bare: Profile, state: State, sums: Sums, final: bool) -> Profile:
        """The `bare` profile with all that is solved from `sums`, or with the reason why that cannot be done."""
        assert state.frame is not None
        frame, config = state.frame, self.setup.config
        estimator, layout = self.estimator(frame, sums), self.layout(frame)
        fit = self._followed(estimator, sums, layout) if not final else None
        settled, off_total = fit is not None, [] if frame.survey else total_doubts(config.link, state.receiver)
        fit = fit or first_fit(estimator, sums, layout)
        profile = _with_grid(replace(bare, method=config.ppe.method, warnings=bare.warnings + off_total), fit)
        if config.ppe.method == "correlation":
            return profile
        if is_ill_posed(estimator, fit):
            return replace(profile, warnings=[*profile.warnings, too_fine(estimator, fit)])
        if _is_negative(fit):
            return replace(profile, warnings=[*profile.warnings, NEGATIVE])
        read = partial(read_fit, estimator, noise_excess=evidence.excess(state.scatters))
        reading = read(fit) if settled else self._settled(estimator, read, sums, fit, final)
        self._live = layout, reading.fit
        may_be_misnamed = final and not frame.survey and (off_total or placing.doubts(reading, self.setup.fibre))
        if may_be_misnamed and (survey := self.surveyor.survey(estimator, frame, sums)):
            return self._with_curves(bare, replace(state, frame=replace(frame, survey=survey)), sums, final)
        parts = self._parts(estimator, state, sums, reading, final)
        profile = described(_with_grid(profile, reading.fit), self.setup, estimator, state, sums, reading, parts)
        if state.baseline is not None:
            baseline_dbm = self._baseline_dbm(estimator, state.baseline, reading.fit.layout)
            profile = replace(profile, baseline_dbm=baseline_dbm, change_db=profile.power_dbm - baseline_dbm)
        return _within_link(profile, layout.fibre.ends_km[-1])

    def _parts(
        self, estimator: Estimator[Any], state: State, sums: Sums, reading: FittedLink, final: bool
    ) -> list[dict[str, Any]]:
        """Gauging costs several split-steps, so a live profile does it as the model changes, and now and then."""
        fit, occasion = reading.fit, (reading.fit.layout, reading.fit.searched_captures, state.used // GAUGE_CAPTURES)
        if final or (fit.refined and occasion != self._gauged[0]):
            singles = [segment.sums for segment in state.evidence if segment.sums.captures == 1]
            parts = estimator.gauged(sums, fit, singles) if fit.refined else []
            self._gauged = occasion, [part_event(reading, part) for part in parts]
        return self._gauged[1]

    def _followed(self, estimator: Estimator[Any], sums: Sums, layout: Layout) -> ProfileFit | None:
        """While captures arrive, refinement goes on from the last profile."""
        if self._live is None or self._live[0] != layout:
            return None
        return estimator.followed(sums, self._live[1])

    def _settled(
        self,
        estimator: Estimator[Any],
        read: Callable[[ProfileFit], FittedLink],
        sums: Sums,
        fit: ProfileFit,
        final: bool,
    ) -> FittedLink:
        """Put cell edges on the amplifiers: roughly from the first-order profile, then from the refined one."""
        reading = read(fit)
        if estimator.TAKES_ANY_CELLS and (layout := placing.regridded(reading)):
            reading = read(estimator.quick(sums, layout))
        if not final or not (refined := estimator.refined(sums, reading.fit)):
            return reading
        reading = read(refined)
        if layout := placing.regridded(reading):
            reading = read(estimator.best(sums, layout))
        return reading

    def _baseline_dbm(self, estimator: Estimator[Any], baseline: Sums, layout: Layout) -> Array:
        """The baseline's power on the profile's own cells."""
        if self._baseline is None or self._baseline[0] is not baseline or self._baseline[1] != layout:
            fit = estimator.best(baseline, layout)  # Filters that only the baseline shows may lengthen its cells.
            self._baseline = baseline, layout, describe.dbm(np.interp(layout.z_km, fit.layout.z_km, fit.power_mw))
        return self._baseline[2]


def _is_negative(fit: ProfileFit) -> bool:
    """Whether the sum of the cells' powers is below zero by NEGATIVE_SIGMAS."""
    return bool(fit.power_mw.sum() < -NEGATIVE_SIGMAS * np.sqrt(abs(fit.covariance.sum())))


def _within_link(profile: Profile, length_km: float) -> Profile:
    """Without the cells that lie in a patch fibre, where fixed cells could not be moved off it."""
    kept = np.flatnonzero((profile.z_km > 0) & (profile.z_km < length_km))
    curves = {name: values[kept] for name in (*CURVES, "baseline_dbm") if len(values := getattr(profile, name))}
    return replace(profile, edges_km=profile.edges_km[kept[0] : kept[-1] + 2], **curves)


def _with_grid(profile: Profile, fit: ProfileFit) -> Profile:
    """`profile` with its cells, and no powers yet."""
    unknown = np.full(fit.layout.size, np.nan)
    return replace(
        profile,
        z_km=fit.layout.z_km,
        edges_km=fit.layout.edges_km,
        power_dbm=unknown,
        sigma_db=unknown,
        model_dbm=unknown,
        correlation=describe.correlation(fit),
        step_km=fit.layout.step_km,
        condition_number=condition(fit),
    )
