"""The published stream and the dashboard."""

from rxdsp.config.base import Section


class Publish(Section):
    pass


class Dashboard(Section):
    port: int | None = None
