"""How the stages are run."""

from rxdsp.config.base import Section


class Runtime(Section):
    pass
