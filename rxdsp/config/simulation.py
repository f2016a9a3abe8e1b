"""The simulated bench."""

from rxdsp.config.base import Section


class Simulation(Section):
    pass
