"""Fibre that the config does not describe, or describes wrongly."""

import numpy as np
import pytest

import rxdsp
from rxdsp.config.optics import Span
from rxdsp.errors import ConfigError, RxdspError
from rxdsp.fibre_types import type_of
from rxdsp.monitor.averager import Averager
from rxdsp.ppe.survey.segments import Stretches
from rxdsp.sim.source import simulate
from tests.commands import call
from tests.links import assert_true_to, config_in, error_db, losses, rms, through_stages

MIXED = (
    "link.spans=[{length_km=40, dispersion_ps_nm_km=4.3, gamma_per_w_km=1.5},"
    " {length_km=44, dispersion_ps_nm_km=20.6, gamma_per_w_km=0.8}]",
    "simulation.loss_db_per_km=[0.21, 0.165]",
    "simulation.launch_dbm=[8, 12]",
    "simulation.step_km=0.5",
    "ppe={}",
)
GAMMAS = "link.spans=[{length_km=40, gamma_per_w_km=1.5}, {length_km=44, gamma_per_w_km=0.8}]"


@pytest.fixture(scope="module")
def link(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixed")
    return folder, simulate(config_in(folder, *MIXED))


def told(link, *overrides):
    return rxdsp.estimate(config_in(link[0], *MIXED, *overrides), link[1].captures)


def assert_fibres(profile):
    assert [span["dispersion_ps_nm_km"] for span in profile.spans] == pytest.approx([4.3, 20.6], abs=0.1)
    assert [span["fibre_type"] for span in profile.spans] == ["G.655", "G.654"]
    assert losses(profile) == [pytest.approx((56.3, 1.5), abs=0.5)]


def test_dispersion_is_measured_and_its_survey_survives_a_checkpoint(link):
    averager = Averager(config := config_in(link[0], *MIXED, GAMMAS))
    for capture in link[1].captures:
        averager.add(through_stages(config, capture))
    resumed = Averager(config, averager.state())
    assert resumed.snapshot().frame == averager.snapshot().frame
    assert resumed.snapshot().frame.survey.ps_nm_km == pytest.approx([4.3, 20.6], abs=0.2)
    assert_fibres(profile := resumed.analyse(resumed.snapshot(), final=True))
    assert_true_to(profile, link[1].truth, 0.5)


def test_wrong_records_are_named_and_a_missing_gamma_widens_the_errors(link):
    profile = told(
        link, "link.spans=[{length_km=40, dispersion_ps_nm_km=17}, {length_km=44, dispersion_ps_nm_km=20.6}]"
    )
    assert_fibres(profile)
    gamma, records = profile.warnings
    assert "1.55 for span 1; 0.75 for span 2" in gamma
    assert records.startswith("Span 1 has a dispersion of 4.3 ps/(nm km) (type G.655), and the config says 17.")
    shifts_db = 10 * np.log10([1.5 / 1.55, 0.8 / 0.75])
    assert [span["launch_dbm"] for span in profile.spans] == pytest.approx(np.add([8, 12], shifts_db), abs=0.1)
    assert min(span["launch_sigma_db"] for span in profile.spans) > 0.5 and np.nanmin(profile.sigma_db) > 0.5


def test_a_wrong_length_is_not_taken_for_another_fibre(link):
    with pytest.raises(RxdspError, match="less fibre"):
        told(link, "link.spans.1.length_km=100")


@pytest.mark.slow
def test_traffic_that_never_repeats_is_surveyed_too(tmp_path):
    blind = (*MIXED, "signal.reference=decisions", "signal.modulation=qpsk", "simulation.samples=100000")
    bench = config_in(tmp_path, *blind)
    bench = bench.model_copy(update={"simulation": bench.simulation.model_copy(update={"pattern_symbols": None})})
    simulated = simulate(bench)
    assert_fibres(profile := rxdsp.estimate(config_in(tmp_path, *blind, GAMMAS), simulated.captures))
    assert rms(np.nan_to_num(error_db(profile, simulated.truth) / profile.sigma_db)) < 1.5
    assert profile.quality["snr_db"] == pytest.approx(np.mean(profile.receiver["snr_db"]), abs=0.3)


def test_init_drafts_the_spans_and_keeps_the_config(link):
    folder, simulated = link
    (folder / "captures").mkdir()
    np.save(folder / "captures/1.npy", simulated.captures[0].samples)
    text = "# Höhe 3\r\n[signal]\r\nbaud_gbd = 96\r\nroll_off = 0.1\r\ncarrier_thz = 193.4\r\nmodulation = '16qam'\r\n"
    text += "reference = 'sent.npy'\r\n[capture]\r\nsample_rate_gsps = 256"
    (path := folder / "link.toml").write_bytes(text.encode("utf-8-sig"))
    for status in (0, 2):
        done = call("init", path, "--capture", folder / "captures", "--length-km", 84)
        assert done.returncode == status
        assert [span.length_km for span in rxdsp.load_config(path).link.spans] == pytest.approx([40, 44], abs=2)
    written = path.read_bytes().decode("utf-8-sig")
    assert written.startswith(text) and written.index("G.655") < written.index("G.654")
    assert "lists spans already" in done.stderr


@pytest.mark.parametrize("seed", range(5))
def test_the_ends_of_any_spans_are_found_in_noise(seed):
    rng = np.random.default_rng(seed)
    lengths_km, kinds = rng.uniform(50, 100, 6), rng.choice([[16.8, 0.2], [20.6, 0.165], [4.3, 0.21]], 6)
    cells = np.rint(lengths_km * kinds[:, 0] / 20).astype(int)
    falls_db = [np.linspace(0, km * kind[1], count) for km, kind, count in zip(lengths_km, kinds, cells, strict=True)]
    power = np.concatenate([10 ** (-fall / 10) * rng.uniform(0.7, 1.4) for fall in falls_db])
    stretches = Stretches(power + rng.normal(0, 0.02, len(power)), np.full(len(power), 0.02), 20.0, 193.4)
    assert stretches.edges_of([Span(length_km=km) for km in lengths_km]) == [0, *np.cumsum(cells)]
    assert stretches.edges() == [0, *np.cumsum(cells)]


@pytest.mark.parametrize(
    ("ps_nm_km", "carrier_thz", "sigma", "name"),
    [
        (17, 193.4, 0.1, "G.652"),
        (19.8, 187, 0.1, "G.652"),
        (19.8, 193.4, 0.1, "G.654"),
        (19.8, 193.4, 1, "unknown"),
        (12, 193.4, 0, "unknown"),
        (-90, 193.4, 0, "unknown"),
        (2, 229, 0, "unknown"),
    ],
)
def test_a_type_is_named_only_where_dispersion_tells_it(ps_nm_km, carrier_thz, sigma, name):
    assert type_of(ps_nm_km, carrier_thz, sigma).name == name


def test_what_cannot_be_measured_or_simulated_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="give it for every span"):
        config_in(tmp_path, "link.spans=[{length_km=80}, {length_km=10, dispersion_ps_nm_km=-90}]")
    with pytest.raises(ConfigError, match="simulated span needs"):
        simulate(config_in(tmp_path, GAMMAS))
