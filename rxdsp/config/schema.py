"""The whole config."""

from rxdsp.config.base import Section
from rxdsp.config.bench import CaptureSettings
from rxdsp.config.estimation import Ppe, Receiver, Watch
from rxdsp.config.optics import Link, Signal


class Config(Section):
    signal: Signal
    link: Link = Link()
    capture: CaptureSettings = CaptureSettings()
    receiver: Receiver = Receiver()
    ppe: Ppe = Ppe()
    watch: Watch = Watch()
