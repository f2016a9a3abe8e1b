"""Prometheus metrics at /metrics and a health check at /health."""

import json
import threading
from collections.abc import Iterator
from dataclasses import asdict
from http.server import BaseHTTPRequestHandler
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rxdsp.errors import ConfigError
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
    """Serves the latest status.

    Prometheus takes any fall of a counter for a new start from zero. So the counters leave out `resumed`, the counts
    that this hub took over, which after a kill are behind what the last hub had served.
    """

    def __init__(self, port: int, public: bool, resumed: Counts | None = None) -> None:
        self._status: Status = {}
        self._resumed, self._taken = resumed or Counts(), 0
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        try:
            self._server = WebServer(("" if public else "127.0.0.1", port), self._handler())
        except OSError as error:
            raise ConfigError(f"runtime.metrics_port: cannot use {port}: {error.strerror}. Give another.") from None
        self.port = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=(0.1,), name="metrics", daemon=True).start()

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
        yield GaugeMetricFamily("rxdsp_alarms", "Alarms that have not cleared", status["alarms"])
        yield GaugeMetricFamily("rxdsp_healthy", "1 if /health answers 200", not problems(status))
        snr_db = {name: value for name, value in zip("XY", status["snr_db"], strict=False) if value is not None}
        yield _labelled(GaugeMetricFamily, "snr_db", "SNR of the last capture used", "polarisation", snr_db)
        for family, field, name, text in STAGE_METRICS:
            yield _labelled(family, name, text, "stage", {stage["name"]: stage[field] for stage in status["stages"]})
        yield _processes(status)

    def _answer(self, path: str) -> tuple[int, str, bytes]:
        if not self._status:
            return 503, "text/plain", b"Starting.\n"
        if path == "/metrics":
            return 200, METRICS_TYPE, generate_latest(self._registry)
        if path == "/health":
            found = problems(self._status)
            body = {"healthy": not found, "state": self._status["state"], "problems": found}
            return 503 if found else 200, "application/json", json.dumps(body).encode()
        return 404, "text/plain", b"Ask for /metrics or /health.\n"

    def _handler(self) -> type[BaseHTTPRequestHandler]:
        answer = self._answer

        class Handler(BaseHTTPRequestHandler):
            timeout = 10

            def do_GET(self) -> None:
                code, content_type, body = answer(self.path.partition("?")[0])
                self.send_response(code)
                self.send_header("Content-Type", content_type)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, format: str, *args: Any) -> None:
                """Scrapes are not news."""

        return Handler

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
