"""Prometheus metrics at /metrics and a health check at /health."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from rxdsp.errors import ConfigError
from rxdsp.result import ProfileData
from rxdsp.runtime.observe.link_metrics import link_metrics
from rxdsp.runtime.observe.status import Status, problems
from rxdsp.runtime.store.checkpoint import Counts
from rxdsp.transport.web import WebServer

METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
STAGE_METRICS = (
    (GaugeMetricFamily, "ready", "stage_processes_ready", "Processes that can take a capture"),
    (GaugeMetricFamily, "backlog", "stage_backlog", "Captures in the stage or waiting for it"),
    (CounterMetricFamily, "done", "stage_captures", "Captures processed"),
    (CounterMetricFamily, "busy_s", "stage_busy_seconds", "Time spent on captures"),
    (CounterMetricFamily, "restarts", "stage_restarts", "Processes lost"),
)


def _labelled(family: Any, name: str, text: str, label: str, values: dict[str, Any]) -> Metric:
    metric: Metric = family(f"rxdsp_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric(metric, [key], value)
    return metric


def _processes(status: Status) -> Metric:
    metric = GaugeMetricFamily("rxdsp_stage_process_info", "1 for each process on this host", labels=["stage", "pid"])
    for stage in status["stages"]:
        for pid in stage["pids"]:
            metric.add_metric([stage["name"], str(pid)], 1)
    return metric


class Metrics(Collector):
    """Serves the latest status, and the latest `profile`.

    Prometheus takes any fall of a counter for a new start from zero. So the counters leave out `resumed`, the counts
    that this hub took over, which after a kill are behind what the last hub had served.
    """

    def __init__(self, port: int, public: bool, resumed: Counts | None = None) -> None:
        self._status: Status = {}
        self.profile = ProfileData()
        self._resumed, self._taken = resumed or Counts(), 0
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        try:
            self._server = WebServer("" if public else "127.0.0.1", port)
        except OSError as error:
            raise ConfigError(f"runtime.metrics_port: cannot use {port}: {error.strerror}. Give another.") from None
        self.port = self._server.port
        routes = [Route("/metrics", self._metrics), Route("/health", self._health)]
        self._server.serve(Starlette(routes=routes, exception_handlers={404: _no_such_page}))

    def update(self, status: Status) -> None:
        # At a stop, the captures in flight go back to their source.
        self._taken = max(self._taken, status["books"]["taken"] - self._resumed.settled)
        self._status = status

    def _counts(self, status: Status) -> Iterator[Metric]:
        counts, resumed = status["books"], asdict(self._resumed)
        whole, own = {fate: counts[fate] for fate in resumed}, {fate: counts[fate] - resumed[fate] for fate in resumed}
        saved = status["saved"] - self._resumed.settled
        yield CounterMetricFamily("rxdsp_captures_taken", "Captures taken from the source", self._taken)
        yield _labelled(CounterMetricFamily, "captures", "Captures settled", "fate", own)
        yield _labelled(GaugeMetricFamily, "run_captures", "Captures settled in the whole run", "fate", whole)
        yield GaugeMetricFamily("rxdsp_captures_in_flight", "Captures taken and not settled", counts["in_flight"])
        yield CounterMetricFamily("rxdsp_captures_saved", "Captures added to the checkpoint", saved)

    def collect(self) -> Iterator[Metric]:
        status = self._status
        yield from self._counts(status)
        yield CounterMetricFamily("rxdsp_captures_resent", "Attempts after the first", status["resent"])
        yield CounterMetricFamily("rxdsp_duplicates", "Duplicates dropped", status["duplicates"])
        yield _labelled(CounterMetricFamily, "bad_messages", "Messages and clients refused", "cause", status["bad"])
        yield GaugeMetricFamily("rxdsp_healthy", "1 if /health answers 200", not problems(status))
        yield from link_metrics(status, self.profile)
        for family, field, name, text in STAGE_METRICS:
            yield _labelled(family, name, text, "stage", {stage["name"]: stage[field] for stage in status["stages"]})
        yield _processes(status)

    def _metrics(self, request: Request) -> Response:
        return Response(generate_latest(self._registry), media_type=METRICS_TYPE) if self._status else _starting()

    def _health(self, request: Request) -> Response:
        if not self._status:
            return _starting()
        found = problems(self._status)
        body = json.dumps({"healthy": not found, "state": self._status["state"], "problems": found})
        return Response(body, 503 if found else 200, media_type="application/json")

    def close(self) -> None:
        self._server.close()


def _starting() -> Response:
    return PlainTextResponse("Starting.\n", 503)


def _no_such_page(request: Request, error: Exception) -> Response:
    return PlainTextResponse("Ask for /metrics or /health.\n", 404)
