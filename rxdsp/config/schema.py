"""The whole config."""

from rxdsp.config.base import Section
from rxdsp.config.bench import Awg, CaptureSettings, Record, Scope
from rxdsp.config.estimation import Ppe, Receiver, Watch
from rxdsp.config.optics import Link, Signal
from rxdsp.config.publishing import Dashboard, Publish
from rxdsp.config.runtime import Runtime
from rxdsp.config.simulation import Simulation


class Config(Section):
    signal: Signal
    link: Link = Link()
    capture: CaptureSettings = CaptureSettings()
    receiver: Receiver = Receiver()
    ppe: Ppe = Ppe()
    watch: Watch = Watch()
    scope: Scope | None = None
    awg: Awg | None = None
    simulation: Simulation | None = None
    record: Record = Record()
    runtime: Runtime = Runtime()
    publish: Publish = Publish()
    dashboard: Dashboard = Dashboard()
