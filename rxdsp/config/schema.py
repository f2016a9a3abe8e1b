"""The whole config."""

from rxdsp.config.base import Section
from rxdsp.config.bench import AwgSettings, CaptureSettings, RecordSettings, ScopeSettings
from rxdsp.config.estimation import PpeSettings, ReceiverSettings, WatchSettings
from rxdsp.config.optics import Link, Signal
from rxdsp.config.publishing import Dashboard, Publish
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
