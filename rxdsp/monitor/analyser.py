"""From the averager's state to a published profile."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rxdsp.errors import ConfigError, RxdspError
from rxdsp.link import Array, dispersion_ps_nm
from rxdsp.monitor import evidence
from rxdsp.monitor.places import ChangedPlace
from rxdsp.monitor.remarks.calibration import calibration
from rxdsp.monitor.remarks.doubts import (
    memory_doubts,
    receiver_doubts,
    setting_doubts,
    step_doubts,
    total_doubts,
    watch_doubts,
)
from rxdsp.monitor.remarks.fibres import along_fibre, with_fibres
from rxdsp.monitor.remarks.quality import with_quality
from rxdsp.monitor.state import Frame, State
from rxdsp.ppe.events import describe, placing
from rxdsp.ppe.events.doubts import profile_doubts
from rxdsp.ppe.events.parts import by_distance, part_event
from rxdsp.ppe.events.reading import FittedLink, read_fit
from rxdsp.ppe.inverse.estimator import Estimator
from rxdsp.ppe.inverse.estimators import ESTIMATORS
from rxdsp.ppe.inverse.refine import ProfileFit
from rxdsp.ppe.link.layout import Layout
from rxdsp.ppe.link.stability import MAX_CONDITION, choose_layout, condition_number, finest_step_km
from rxdsp.ppe.setup import Setup
from rxdsp.ppe.sums.base import Sums
from rxdsp.ppe.survey.spans import Survey, survey_spans
from rxdsp.profile import Profile
from rxdsp.receiver.link_check import adds_up, check_total, may_be_other_fibre
from rxdsp.result import CURVES

SETTINGS = {"signal", "link", "receiver", "ppe", "watch"}
# The measured cond(G) also counts the scope's roll-off, so it may pass the planned one somewhat.
ALWAYS_ACCEPTED_CONDITION, MAX_OVER_PLANNED = 200.0, 4.0
NEGATIVE_SIGMAS = 5.0
GAUGE_CAPTURES = 64
NEGATIVE = (
    "No profile: the power comes out negative, so the sign of dispersion_ps_nm_km is probably wrong. Standard fibre "
    "has +17 ps/(nm km); it is its beta2 that is negative, -21.7 ps^2/km."
)


def alarm_of(place: ChangedPlace) -> dict[str, Any]:
    """A row of `alarms` in profile.json."""
    keys = ("state", "z_km", "z_sigma_km", "loss_db", "loss_sigma_db", "capture", "time_unix_s")
    size = f"{place.loss_db:.2f} ± {place.loss_sigma_db:.2f} dB"
    message = {
        "appeared": f"A loss of {size} appeared at {place.z_km:.1f} km",
        "grew": f"The loss at {place.z_km:.1f} km grew to {size}",
        "cleared": f"The loss at {place.z_km:.1f} km cleared",
    }[place.state]
    if place.state == "cleared" and place.loss_db > 3 * place.loss_sigma_db:
        message = f"The loss at {place.z_km:.1f} km fell to {size}"
    return {key: getattr(place, key) for key in keys} | {"message": message}


class Analyser:
    """It keeps G and the last fit from one profile to the next, and nothing that a final profile depends on."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self._lock = setup, threading.Lock()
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

    def surveyed(self, frame: Frame, sums: Sums) -> Frame:
        """With a survey, if the config lacks a dispersion or its total is wrong. Raises CaptureError if none helps."""
        link, signal = self.setup.config.link, self.setup.config.signal
        total_ps_nm = dispersion_ps_nm(frame.beta2, signal.carrier_thz) - link.precompensation_ps_nm
        if adds_up(link, total_ps_nm, signal.baud_hz):
            return replace(frame, survey=None)
        survey = self._survey(frame, sums) if may_be_other_fibre(link, total_ps_nm) else None
        if survey is None and frame.survey and len(frame.survey.ps_nm_km) == len(link.spans):
            return replace(frame, survey=replace(frame.survey, weight=sums.weight))
        if survey is None:
            check_total(link, total_ps_nm, signal.baud_hz)
        return replace(frame, survey=survey)

    def _survey(self, frame: Frame, sums: Sums) -> Survey | None:
        """None if the data bear out none, or the sums cannot be solved on the axis."""
        config, estimator = self.setup.config, self.estimator(frame, sums)
        if (
            not (estimator.TAKES_ANY_CELLS or config.link.lacks_dispersion)
            or min(self.setup.fibre.beta2_per_km * -1) <= 0
        ):
            return None
        try:
            fit = estimator.quick(sums, self.setup.axis(frame.band, frame.beta2))
            if survey := survey_spans(estimator, fit, config.link, config.signal.carrier_thz, sums.weight):
                self.layout(replace(frame, survey=survey))
        except (ConfigError, np.linalg.LinAlgError):
            return None
        return survey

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
            alarms=[alarm_of(place) for place in state.places if place.is_active],
            warnings=receiver_doubts(state) + watch_doubts(state),
        )
        if not config.link.spans and "transmitter" in state.receiver:
            return replace(
                profile, calibration={key: state.receiver[key] for key in ("dispersion_ps_nm", "transmitter")}
            )
        if state.frame is None or not (state.average.count or state.baseline):
            return profile
        if not state.average.count and state.baseline and state.used:
            # Just after the baseline was set, it is all that is known of the link.
            return self._with_link(profile, state, state.baseline, final)
        if not state.average.count:
            return profile
        profile = replace(profile, captures_averaged=state.average.size)
        return self._with_link(profile, state, state.average.total(), final)

    def _with_link(self, profile: Profile, state: State, sums: Sums, final: bool) -> Profile:
        """A final profile has a survey of its own, also where only the amplifiers' places contradict the config."""
        assert state.frame is not None
        frame = self.surveyed(state.frame, sums) if final else state.frame
        if frame.survey:
            return self._with_curves(profile, replace(state, frame=frame), sums, final)
        doubts = total_doubts(self.setup.config.link, state.receiver)
        listed = self._with_curves(
            replace(profile, warnings=profile.warnings + doubts), replace(state, frame=frame), sums, final
        )
        if (
            final
            and (doubts or any(map(placing.is_about_spans, listed.warnings)))
            and (survey := self._survey(frame, sums))
        ):
            return self._with_curves(profile, replace(state, frame=replace(frame, survey=survey)), sums, final)
        return listed

    def _with_curves(self, profile: Profile, state: State, sums: Sums, final: bool) -> Profile:
        """`profile` with all that is solved from `sums`, or with the reason why that cannot be done."""
        assert state.frame is not None
        estimator, layout = self.estimator(state.frame, sums), self.layout(state.frame)
        settings, survey = estimator.settings, state.frame.survey
        fibre = self.setup.surveyed_fibre(survey)
        fit = self._followed(estimator, sums, layout) if not final else None
        settled = fit is not None
        fit = fit or self._first_fit(estimator, sums, layout)
        profile = _with_grid(replace(profile, method=settings.method), fit)
        if settings.method == "correlation":
            return profile
        if _is_ill_posed(estimator, fit):
            return replace(profile, warnings=[*profile.warnings, self._too_fine(estimator, fit)])
        if _is_negative(fit):
            return replace(profile, warnings=[*profile.warnings, NEGATIVE])
        read = partial(read_fit, estimator, noise_excess=evidence.excess(state.scatters))
        reading = read(fit) if settled else self._settled(estimator, read, sums, fit, final)
        self._live = layout, reading.fit
        doubts = placing.doubts(reading, fibre) + profile_doubts(reading)
        doubts += setting_doubts(self.setup.config, state.receiver, bool(doubts))
        doubts += step_doubts(settings, reading.fit.layout, bool(survey)) + memory_doubts(self.setup, type(sums))
        profile = replace(
            _with_grid(profile, reading.fit),
            **describe.curves(reading, self.setup.beta2_tolerance),
            events=by_distance(
                describe.events(reading.search.fitted) + self._parts(estimator, state, sums, reading, final)
            ),
            spans=describe.spans(reading),
            warnings=profile.warnings + reading.fit.warnings + doubts,
            refined=reading.fit.refined,
            resolution_km=describe.achieved_resolution_km(reading.fit),
            false_alarm_rate=settings.false_alarm_rate,
            calibration=calibration(self.setup, fibre, estimator, reading, sums, state.receiver),
        )
        if survey and not estimator.TAKES_ANY_CELLS:
            profile = along_fibre(profile, layout.fibre, fibre)
        profile = with_fibres(profile, self.setup, survey, reading)
        if settings.method == "augmented":
            matched = estimator.matched(sums, reading.fit)
            profile = with_quality(profile, self.setup.config, reading, matched, len(state.frame.conjugate))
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

    def _first_fit(self, estimator: Estimator[Any], sums: Sums, layout: Layout) -> ProfileFit:
        """Where no step was asked for, a receiver narrower than its sample rate gets coarser cells."""
        fit, settings = estimator.quick(sums, layout), estimator.settings
        if settings.step_km is None and estimator.TAKES_ANY_CELLS and _condition(fit) > MAX_CONDITION / 4:
            spectrum = replace(estimator.spectrum, band=_usable_band(estimator, fit))
            return estimator.quick(sums, choose_layout(layout.fibre, spectrum, settings).sloped())
        return fit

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

    def _too_fine(self, estimator: Estimator[Any], fit: ProfileFit) -> str:
        band = _usable_band(estimator, fit)
        step_km = finest_step_km(fit.layout.fibre, replace(estimator.spectrum, band=band))
        step_km = 1.2 * max(step_km or 0, fit.layout.step_km)
        return (
            f"No profile: the receiver passes only ±{band * self.setup.config.signal.baud_gbd:.0f} GHz, and cond(G) is "
            f"{_condition(fit):.3g} at this step. Set ppe.step_km to {step_km:.2g} "
            "or more; `rxdsp solve` does that without the captures."
        )


def _condition(fit: ProfileFit) -> float:
    """cond(G), with the bands weighted as they were measured."""
    return condition_number(fit.solution.information[: fit.layout.size, : fit.layout.size])


def _is_negative(fit: ProfileFit) -> bool:
    """Whether the sum of the cells' powers is below zero by NEGATIVE_SIGMAS."""
    return bool(fit.power_mw.sum() < -NEGATIVE_SIGMAS * np.sqrt(abs(fit.covariance.sum())))


def _is_ill_posed(estimator: Estimator[Any], fit: ProfileFit) -> bool:
    """Whether the measured cond(G) is large, and far above what the spectrum promised."""
    if estimator.settings.regularisation != "none" or (measured := _condition(fit)) < ALWAYS_ACCEPTED_CONDITION:
        return False
    return not measured < MAX_OVER_PLANNED * estimator.spectrum.condition(fit.layout)


def _usable_band(estimator: Estimator[Any], fit: ProfileFit) -> float:
    """The +-band, in symbol rates, over which |R|^2 / noise is above a tenth of its value near the carrier."""
    weight = abs(fit.solution.response) ** 2 / fit.solution.noise
    return max(estimator.spectrum.band * float(np.mean(weight > 0.1 * np.median(weight[24:40]))), 0.5)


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
        condition_number=_condition(fit),
    )
