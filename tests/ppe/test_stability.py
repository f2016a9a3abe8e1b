"""A step that cannot work is refused before any capture, with one that can."""

import re

import numpy as np
import pytest

from rxdsp.errors import ConfigError
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.setup import Setup
from tests.links import config_in

NZDSF = "link.spans.1.dispersion_ps_nm_km=4"


def setup(tmp_path, *overrides):
    return Setup(config_in(tmp_path, *overrides), None)


@pytest.mark.parametrize("link", [[], [NZDSF], ["capture.sample_rate_gsps=120"]])
def test_the_step_in_the_refusal_works_and_a_finer_one_does_not(tmp_path, link):
    with pytest.raises(ConfigError, match="too fine") as refusal:
        setup(tmp_path, *link, "ppe.step_km=0.3").layout()
    step_km = float(re.search(r"finest step that works is ([\d.]+) km", str(refusal.value))[1])
    assert setup(tmp_path, *link, f"ppe.step_km={step_km}").layout().step_km == pytest.approx(step_km, rel=0.05)
    with pytest.raises(ConfigError):
        setup(tmp_path, *link, f"ppe.step_km={0.85 * step_km}").layout()


def test_the_condition_number_collapses_at_the_stated_limit(tmp_path):
    link = setup(tmp_path)
    limit_km = link.spectrum().limit_km(link.fibre)[0]
    above, below = (link.spectrum().condition(Layout.with_step(link.fibre, k * limit_km)) for k in (1.2, 0.85))
    assert above < 30
    assert below > 1e4


@pytest.mark.parametrize("step", ["ppe.step_km=2", "ppe={}", "ppe.regularisation=tikhonov"])
def test_a_dispersion_managed_link_is_refused(tmp_path, step):
    with pytest.raises(ConfigError, match="dispersion-managed"):
        setup(tmp_path, "link.spans.1={length_km=7.48,dispersion_ps_nm_km=-100,gamma_per_w_km=5}", step).layout()


def test_without_a_step_each_fibre_gets_its_own(tmp_path):
    cells_km = np.diff(setup(tmp_path, NZDSF, "ppe={}").layout().edges_km)
    assert cells_km[0] < 0.9
    assert cells_km[-1] / cells_km[0] == pytest.approx(17 / 4, rel=0.1)


def test_lengths_in_metres_are_named(tmp_path):
    with pytest.raises(ConfigError, match="metres"):
        config_in(tmp_path, "link.spans.0.length_km=44000")
