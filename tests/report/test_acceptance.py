"""Pass, fail and unknown."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from rxdsp.report.acceptance import Limits, judge
from tests.commands import call
from tests.dashboard.support import MARKUP, made_up_profile


def measured(loss_db=0.0, **changes):
    profile = made_up_profile(8, loss_db, **{"detectable_loss_db": np.full(100, 0.2)} | changes)
    figures = {"launch_sigma_db": 0.1, "total_loss_db": 10.0, "total_loss_sigma_db": 0.1, "loss_sigma_db_per_km": 0.002}
    return replace(profile, spans=[span | figures for span in profile.spans])


@pytest.mark.parametrize(
    ("limit", "passes", "straddles", "fails"),
    [
        ("max_loss_db", 1.003, 1.001, 0.997),
        ("max_span_loss_db", 10.21, 9.81, 9.79),
        ("max_db_per_km", 0.205, 0.203, 0.195),
        ("min_launch_dbm", 9.79, 9.81, 10.21),
        ("max_launch_dbm", 10.21, 10.19, 9.79),
    ],
)
def test_a_figure_within_its_error_bar_of_a_limit_is_unknown(limit, passes, straddles, fails):
    verdicts = [judge(measured(1.0), Limits(**{limit: value}), 2).verdict for value in (passes, straddles, fails)]
    assert verdicts == ["pass", "unknown", "fail"]


def test_a_link_does_not_pass_where_noise_could_hide_a_loss_or_with_a_warning():
    dim = np.where(abs(np.arange(100) - 40) < 3, np.nan, 0.2)
    profiles = measured(), measured(detectable_loss_db=dim), measured(warnings=["In doubt."])
    assert [judge(one, Limits(max_loss_db=0.5), 2).verdict for one in profiles] == ["pass", "unknown", "unknown"]
    assert judge(measured(), Limits(max_loss_db=0.1), 2).verdict == "unknown"


def test_the_command_writes_a_report_in_which_names_stay_text(tmp_path):
    route = {"name": MARKUP, "sites": ["=1+1", MARKUP, "East"]}
    measured(1.0, settings={"route": route, "link": {"spans": [{"length_km": 50}] * 2}}).save(tmp_path, png=False)
    assert "at least one limit" in call("accept", tmp_path).stderr
    assert "Swap" in call("accept", tmp_path, "--min-launch-dbm", 9, "--max-launch-dbm", 0).stderr
    assert "own results" in call("accept", tmp_path, "--max-loss-db", 1, "--out", tmp_path / "profile.csv").stderr
    assert [call("accept", tmp_path, "--max-loss-db", limit).returncode for limit in (2, 1, 0.5)] == [0, 3, 1]
    page = (tmp_path / "acceptance.html").read_text("utf-8")
    assert "20.0 km after &lt;img src=x" in page and "<img src=x" not in page and "FAIL" in page
    call("accept", tmp_path, "--max-loss-db", 0.5, "--out", table := tmp_path / "accepted.csv")
    assert [row["verdict"] for row in csv.DictReader(table.read_text("utf-8-sig").splitlines())] == [
        "pass",
        "fail",
        "pass",
    ]
