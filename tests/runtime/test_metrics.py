"""What Prometheus is served, and the ports of the web servers."""

import json
import re
import sys
from contextlib import closing

import pytest

from rxdsp.config.publishing import Dashboard
from rxdsp.dashboard.server import open_dashboard
from rxdsp.errors import ConfigError
from rxdsp.profile import Profile
from rxdsp.runtime.observe.metrics import Metrics
from rxdsp.runtime.observe.status import new_status
from rxdsp.runtime.store.checkpoint import Counts
from tests.dashboard.support import BEND, MARKUP, made_up_book, made_up_profile
from tests.runtime import windows
from tests.runtime.doubles import GATE, NOISE
from tests.runtime.rig import ROOT, fetch, free_port, scrape

REST = {"saved": 0, "resent": 0, "duplicates": 0, "bad": {}, "snr_db": []}
simulates_winsock = pytest.mark.skipif(sys.platform != "linux", reason="it simulates Winsock on Linux")


@pytest.mark.slow
def test_counters_start_from_zero_on_a_resume_and_a_gauge_has_the_whole_run(rig):
    rig.save([1, 2, 3], {2: NOISE})
    rig.run("--in-process").ends(0)
    rig.save([4, 5], {5: GATE})
    rig.run("--in-process", "--resume", "metrics_port=0", "checkpoint_s=0")
    status = rig.status(lambda status: status["saved"] == 4 and status["books"]["taken"] == 5)
    seen = scrape(status["addresses"]["metrics"])
    fates = "used", "rejected", "dropped"
    assert [seen["rxdsp_captures_total", fate] for fate in fates] == [1, 0, 0]
    assert (seen["rxdsp_captures_taken_total",], seen["rxdsp_captures_saved_total",]) == (2, 1)
    assert [seen["rxdsp_run_captures", fate] for fate in fates] == [3, 1, 0]


def test_captures_that_go_back_to_their_source_do_not_lower_a_counter():
    with closing(Metrics(0, public=False)) as metrics:
        for state, taken in (("running", 5), ("stopped", 2)):
            metrics.update(new_status(state, Counts(used=2), taken, taken - 2, **REST))
            assert scrape(f"http://127.0.0.1:{metrics.port}")["rxdsp_captures_taken_total",] == 5


def test_the_links_figures_are_served_under_the_names_that_the_example_rules_and_panels_use():
    incidents = [one.to_dict() for one in made_up_book().follow([BEND], 1)]
    link = {"link": MARKUP + '"\n', "incidents": incidents, "posts_waiting": 0, "snr_db": [18, 17]}
    spans = [{"launch_dbm": 10.0, "total_loss_db": 12.0, "total_loss_sigma_db": 0.1}, {"launch_dbm": 9.0}]
    with closing(Metrics(0, public=False)) as metrics:
        metrics.update(new_status("running", Counts(), 0, 0, **REST | link))
        metrics.profile = made_up_profile(spans=spans, quality={"nonlinear_snr_db": 20.0})
        seen = scrape(f"http://127.0.0.1:{metrics.port}")
    assert (seen["rxdsp_span_launch_dbm", "2"], seen["rxdsp_span_loss_db", "1"]) == (9, 12)
    assert seen["rxdsp_link_info", link["link"]] == seen["rxdsp_incidents_open", "loss", "major"] == 1
    rules, panels = (
        (ROOT / "services" / name).read_text() for name in ("prometheus-rules.yml", "grafana-dashboard.json")
    )
    assert set() < set(re.findall(r"rxdsp_\w+", rules + str(json.loads(panels)))) <= {name for name, *_ in seen}


@simulates_winsock
def test_a_metrics_port_in_use_is_refused_under_the_rules_of_windows(monkeypatch):
    exclusive = windows.share_ports_on_request(monkeypatch)
    with closing(Metrics(0, public=False)) as first:
        with pytest.raises(ConfigError, match="metrics_port"):
            Metrics(first.port, public=False).close()
        assert exclusive[0].getsockname()[1] == first.port


@simulates_winsock
def test_a_dashboard_port_in_use_is_refused_under_the_rules_of_windows(monkeypatch, tmp_path):
    pytest.importorskip("plotly")
    exclusive, settings = windows.share_ports_on_request(monkeypatch), Dashboard(port=free_port())
    Profile().save(tmp_path, png=False)
    with open_dashboard(settings, str(tmp_path)):
        with pytest.raises(ConfigError, match="another port"), open_dashboard(settings, str(tmp_path)):
            pass
        assert exclusive[0].getsockname()[1] == settings.port


def test_a_metrics_port_is_free_again_as_soon_as_a_run_ends():
    with closing(Metrics(0, public=False)) as first:
        assert fetch(f"http://127.0.0.1:{first.port}/health")[0] == 503
    with closing(Metrics(first.port, public=False)) as second:
        assert second.port == first.port
