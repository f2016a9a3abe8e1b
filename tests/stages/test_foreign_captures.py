"""Captures as simulators, other receivers and data sets save them."""

import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr
from scipy import fft

import rxdsp
from rxdsp.errors import CaptureError
from rxdsp.link import beta2_ps2, dispersion_phase_rad
from rxdsp.sim.bench import Bench
from rxdsp.sources.choose import open_source
from tests.links import assert_true_to, config_in, error_db, rms, through_stages

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STILL = (
    "simulation.scope={}",
    "simulation.offset_ghz=0",
    "simulation.sample_rate_gsps=192",
    "capture.sample_rate_gsps=192",
    "simulation.samples=100000",
    "simulation.snr_db=28",
    "ppe.step_km=4",
)


def bench_in(folder, *overrides):
    bench = Bench(config_in(folder, *STILL, *overrides))
    np.save(folder / "sent.npy", bench.pattern)
    lanes = bench.capture(0).samples
    return bench, lanes[0::2] + 1j * lanes[1::2]


def undispersed(field, ps_nm):
    phase_rad = dispersion_phase_rad(fft.fftfreq(field.shape[1], 1 / 192e9), beta2_ps2(ps_nm, 193.4))
    return fft.ifft(fft.fft(field) * np.exp(-1j * phase_rad))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return (folder := tmp_path_factory.mktemp("plain")), *bench_in(folder)


@pytest.mark.parametrize("mirror", [np.asarray, np.conj])
def test_removed_dispersion_runs_by_itself_in_either_sign_convention(plain, mirror):
    _, bench, field = plain
    profile = rxdsp.estimate(bench.config, mirror(undispersed(field, 1428)), reference=mirror(bench.pattern))
    assert "capture.dispersion_removed_ps_nm" in profile.warnings.pop()
    assert_true_to(profile, bench.truth(), 0.15)


@pytest.mark.parametrize(("ps_nm", "mirror"), [(1428, np.conj), (600, np.asarray), (2000, np.conj)])
def test_removed_dispersion_can_be_given(plain, ps_nm, mirror):
    folder, bench, field = plain
    config = config_in(folder, *STILL, f"capture.dispersion_removed_ps_nm={ps_nm}")
    profile = rxdsp.estimate(config, mirror(undispersed(field, ps_nm)), reference=mirror(bench.pattern))
    assert_true_to(profile, bench.truth(), 0.15)
    assert profile.receiver["dispersion_ps_nm"] == pytest.approx(1428, abs=1)


@pytest.mark.parametrize(("ps_nm", "reference"), [(-1428, "sent.npy"), (-714, "sent.npy"), (-1428, "decisions")])
def test_pre_compensation_is_named_and_runs_once_it_is_given(tmp_path, ps_nm, reference):
    bench, field = bench_in(tmp_path, f"link.precompensation_ps_nm={ps_nm}", "simulation.launch_dbm=9")
    untold = (*STILL, f"signal.reference={reference}")
    with pytest.raises(rxdsp.RxdspError, match=r"link\.precompensation_ps_nm") as refusal:
        rxdsp.estimate(config_in(tmp_path, *untold), field)
    given = f"link.precompensation_ps_nm = {ps_nm}"
    assert ps_nm == -714 or f"pre-compensated. Set {given}" in str(refusal.value)
    assert_true_to(rxdsp.estimate(config_in(tmp_path, *untold, given), field), bench.truth(), 0.25)


def test_a_back_to_back_capture_gives_no_profile_of_the_configured_spans(tmp_path):
    _, field = bench_in(tmp_path, "link.spans=[]", "simulation.losses=[]")
    with pytest.raises(rxdsp.RxdspError, match="back to back, remove the spans"):
        rxdsp.estimate(config_in(tmp_path, *STILL), field)


def test_the_sign_of_beta2_is_named_and_gives_no_power(plain):
    folder, _, field = plain
    config = config_in(folder, *STILL, *(f"link.spans.{k}.dispersion_ps_nm_km=-17" for k in (0, 1)))
    profile = rxdsp.estimate(config, field)
    assert "sign of dispersion_ps_nm_km" in profile.warnings[0] and "nan" not in profile.summary()
    assert not profile.spans and np.isnan(profile.power_dbm).all()


@pytest.mark.parametrize("value", [-21.7, 21.7])
def test_the_value_of_beta2_is_named_with_the_dispersion_that_fits(plain, value):
    folder, bench, _ = plain
    config = config_in(folder, *STILL, *(f"link.spans.{k}.dispersion_ps_nm_km={value}" for k in (0, 1)))
    with pytest.raises(CaptureError, match="hold beta2") as refusal:
        through_stages(config, bench.capture(0), "dispersion")
    assert float(re.search(r"dispersion_ps_nm_km = (\S+)\.$", str(refusal.value))[1]) == pytest.approx(17, abs=0.05)


@pytest.mark.parametrize(("symbols", "offset_ghz"), [(8192, 0), (4096, 0.61), (1024, 0)])
def test_one_period_is_a_capture_and_counts_once(tmp_path, symbols, offset_ghz):
    period = (f"simulation.pattern_symbols={symbols}", f"simulation.samples={2 * symbols}", "simulation.snr_db=30")
    bench, field = bench_in(tmp_path, *period, f"simulation.offset_ghz={offset_ghz}")
    profile = rxdsp.estimate(bench.config, field)
    assert profile.receiver["symbols"] == symbols and profile.warnings == []
    assert 0.5 < rms(error_db(profile, bench.truth()) / profile.sigma_db) < 1.5
    assert profile.spans[0]["launch_dbm"] == pytest.approx(11, abs=0.3)
    with pytest.raises(rxdsp.RxdspError, match=rf"exactly one period \({2 * symbols}\)"):
        rxdsp.estimate(bench.config, field[:, :-50])


@pytest.fixture(scope="module")
def data_set(tmp_path_factory):
    """Laid out as LabPtPTm2 is, with the shipped config, and shortened to four spans."""
    folder = tmp_path_factory.mktemp("data")
    shutil.copy(Path(__file__).parents[2] / "pipeline_configs/labptptm2.toml", folder)
    link = ["link.spans.0.count=4", "ppe.step_km=7.5"]
    simulated = (
        "simulation={samples=140000, sample_rate_gsps=72, pattern_symbols=75000, launch_dbm=6, snr_db=22, step_km=2.5}"
    )
    about = {"baudrate": 36e9, "samplerate": 72e9, "distance": 300_000, "spans": 4, "modformat": "16QAM", "polmux": 1}
    for number, version in ((1, 2), (2, 3)):
        bench = Bench(rxdsp.load_config(folder / "labptptm2.toml", [*link, simulated, f"simulation.seed={number}"]))
        lanes = bench.capture(0).samples
        arrays = {"recv": (lanes[0::2] + 1j * lanes[1::2]).T.astype("c8"), "sent": bench.pattern.T}
        group = zarr.open_group(folder / f"1125km_SSMF/src1/0dBm_ch4_{number}", zarr_format=version, attributes=about)
        with h5py.File(folder / f"0dBm_ch4_{number}.h5", "w") as file:
            file.attrs.update(about)
            for name, array in arrays.items():
                group.create_array(name, data=np.ascontiguousarray(array), chunks=(50_000, 2))
                file.create_dataset(name, data=array, compression="lzf")
    return folder, link


def test_the_shipped_config_runs_a_zarr_store_and_its_hdf5_copy_agrees(data_set):
    folder, link = data_set
    profile = rxdsp.estimate(rxdsp.load_config(folder / "labptptm2.toml", link))
    assert profile.captures_used == 2 and profile.warnings == []
    assert [span["launch_dbm"] for span in profile.spans] == pytest.approx([6] * 4, abs=0.3)
    config = rxdsp.load_config(folder / "labptptm2.toml", [*link, "signal.reference=*.h5"])
    unstated = config.model_copy(update={"signal": config.signal.model_copy(update={"reference_repeats": None})})
    np.testing.assert_array_equal(rxdsp.estimate(unstated, folder / "*.h5").power_mw, profile.power_mw)


def test_a_stated_symbol_rate_is_given_when_the_configs_fails(data_set):
    folder, link = data_set
    with pytest.raises(rxdsp.RxdspError, match=r"Set signal\.baud_gbd = 36\."):
        rxdsp.estimate(rxdsp.load_config(folder / "labptptm2.toml", [*link, "signal.baud_gbd=32"]), folder / "*_1.h5")


def test_zarr_without_its_extra_gives_the_command(data_set, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    config = rxdsp.load_config(data_set[0] / "labptptm2.toml", ["signal.reference=decisions"])
    with pytest.raises(rxdsp.RxdspError, match=r'pip install "\.\[zarr\]"'):
        assert open_source(config).total


def test_a_doubt_about_one_capture_stays_with_the_average(plain):
    _, bench, field = plain
    first = replace(bench.capture(1), source="first")
    assert "had been removed" in rxdsp.estimate(bench.config, [undispersed(field, 1428), first]).warnings[0]
