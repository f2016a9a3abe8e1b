"""Prometheus metrics of the link itself."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import product

from prometheus_client.core import GaugeMetricFamily, Metric

from rxdsp.incidents.fault import KINDS, OUTAGES, SEVERITIES
from rxdsp.result import ProfileData
from rxdsp.runtime.observe.status import Status

SPAN_METRICS = (
    ("launch_dbm", "span_launch_dbm", "The span's launch power"),
    ("launch_sigma_db", "span_launch_sigma_db", "Its standard deviation"),
    ("total_loss_db", "span_loss_db", "The span's loss, lumped losses included"),
    ("total_loss_sigma_db", "span_loss_sigma_db", "Its standard deviation"),
    ("loss_db_per_km", "span_loss_db_per_km", "The attenuation of the span's fibre"),
)


def _gauge(name: str, text: str, labels: Sequence[str], rows: Iterable[Sequence[object]]) -> Metric:
    """Each row has the labels and then the value. One with no value is left out."""
    metric = GaugeMetricFamily(f"rxdsp_{name}", text, labels=labels)
    for *keys, value in rows:
        if isinstance(value, int | float):
            metric.add_metric([str(key or "") for key in keys], value)
    return metric


def link_metrics(status: Status, profile: ProfileData) -> Iterator[Metric]:
    """In an outage the measured figures are left out, so that a graph shows a gap and not a healthy line."""
    incidents = status.get("incidents", [])
    counts, kinds = Counter((one["kind"], one["severity"]) for one in incidents), {one["kind"] for one in incidents}
    labels = "kind", "severity"
    yield _gauge("link_info", "1, with the link's name", ["link"], [(status.get("link"), 1)])
    yield _gauge(
        "incidents_open", "Open incidents", labels, ((*key, counts[key]) for key in product(KINDS, SEVERITIES))
    )
    sizes = ((one["id"], one["kind"], one["span"], one["size_db"]) for one in incidents)
    yield _gauge("incident_size_db", "The size of each open incident", ["id", "kind", "span"], sizes)
    yield _gauge("signal_lost", "1 while captures hold no signal", [], [("signal-lost" in kinds,)])
    yield _gauge("signal_degraded", "1 while the light is too poor to measure", [], [("signal-degraded" in kinds,)])
    yield _gauge("source_down", "1 while no capture comes", [], [("source-down" in kinds,)])
    yield _gauge(
        "webhook_posts_waiting", "Changes that the webhook has not taken", [], [(status.get("posts_waiting"),)]
    )
    if kinds.intersection(OUTAGES):
        return
    yield _gauge("snr_db", "SNR of the last capture used", ["polarisation"], zip("XY", status["snr_db"], strict=False))
    nonlinear_db = profile.quality.get("nonlinear_snr_db")
    yield _gauge("nonlinear_snr_db", "The signal over its own nonlinear distortion", [], [(nonlinear_db,)])
    for field, name, text in SPAN_METRICS:
        yield _gauge(name, text, ["span"], ((k, span.get(field)) for k, span in enumerate(profile.spans, 1)))
