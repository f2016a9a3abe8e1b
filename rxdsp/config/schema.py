"""The whole config."""

from typing import Self

from pydantic import model_validator

from rxdsp.config.base import Section
from rxdsp.config.bench import AwgSettings, CaptureSettings, RecordSettings, ScopeSettings
from rxdsp.config.estimation import PpeSettings, ReceiverSettings, WatchSettings
from rxdsp.config.optics import Link, Signal
from rxdsp.config.publishing import Alerts, Dashboard, Publish
from rxdsp.config.route import Route
from rxdsp.config.runtime import Runtime
from rxdsp.config.simulation import Simulation


class Config(Section):
    signal: Signal
    link: Link = Link()
    capture: CaptureSettings = CaptureSettings()
    receiver: ReceiverSettings = ReceiverSettings()
    ppe: PpeSettings = PpeSettings()
    watch: WatchSettings = WatchSettings()
    scope: ScopeSettings | None = None
    awg: AwgSettings | None = None
    simulation: Simulation | None = None
    record: RecordSettings = RecordSettings()
    runtime: Runtime = Runtime()
    publish: Publish = Publish()
    dashboard: Dashboard = Dashboard()
    alerts: Alerts = Alerts()
    route: Route = Route()

    @model_validator(mode="after")
    def _route_fits(self) -> Self:
        if self.link.spans:
            self.route.check_fits(self.link.lengths_km)
        return self
