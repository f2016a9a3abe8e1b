"""Equalised symbols by every way into a run, through the real stages. Each must give the same profile."""

import shutil
import sys

import numpy as np
import pytest

import rxdsp
from tests.commands import rxdsp_in
from tests.runtime.rig import ROOT, options

CONFIG = """
[signal]
baud_gbd = 96.0
roll_off = 0.1
carrier_thz = 193.4
modulation = "16qam"
reference = "sent.npy"

[capture]
kind = "symbols"

[ppe]
memory_gb = 0.4

[[link.spans]]
length_km = 40
dispersion_ps_nm_km = 17
gamma_per_w_km = 1.3

[simulation]
captures = 3
samples = 16384
launch_dbm = 11.0
snr_db = 24.0
"""
RXDSP = sys.executable, "-m", "rxdsp"


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """A folder as `rxdsp simulate` leaves it, and the profile of its captures."""
    folder = tmp_path_factory.mktemp("symbols")
    (folder / "link.toml").write_text(CONFIG)
    rxdsp_in(folder, "simulate", "link.toml", "--out", "lab")
    return folder / "lab", rxdsp.estimate(folder / "lab/config.toml")


@pytest.fixture
def lab(exported, rig):
    shutil.copytree(exported[0], rig.folder, dirs_exist_ok=True)
    return rig.folder


@pytest.fixture
def assert_same(exported):
    def assert_same(folder):
        profile = rxdsp.Profile.load(folder)
        assert (profile.captures_used, profile.warnings) == (3, [])
        np.testing.assert_allclose(profile.power_dbm, exported[1].power_dbm, atol=0.01)

    return assert_same


def test_the_exported_symbols_show_their_link(exported):
    (span,) = exported[1].spans
    assert (span["launch_dbm"], span["loss_db_per_km"]) == pytest.approx((11, 0.2), rel=0.04)


def test_a_run_is_resumed_recorded_replayed_and_solved_again(lab, assert_same):
    run = "run", "config.toml", "--in-process"
    (lab / "captures/capture-0003.npy").rename(lab / "later")
    rxdsp_in(lab, *run, "--out", "out", "--set", "record.folder='recording'")
    (lab / "later").rename(lab / "captures/capture-0003.npy")
    rxdsp_in(lab, *run, "--out", "out", "--set", "record.folder='recording'", "--resume")
    assert_same(lab / "out")
    rxdsp_in(lab, *run, "recording", "--out", "replayed")
    assert_same(lab / "replayed")
    rxdsp_in(lab, "solve", "out", "--out", "again")
    assert_same(lab / "again")


def test_a_new_loss_shows_against_a_baseline_of_symbols(lab):
    rxdsp_in(lab, "run", "config.toml", "--in-process", "--out", "healthy")
    (lab / "link.toml").write_text(CONFIG.replace("sent.npy", "pattern.npy"))
    bent = ["watch.baseline='healthy'", "simulation.captures=6", "simulation.losses=[{z_km=18, loss_db=2}]"]
    (incident,) = rxdsp.estimate(rxdsp.load_config(lab / "link.toml", bent)).incidents
    assert (incident["z_km"], incident["size_db"]) == pytest.approx((18, 2), rel=0.15)


def test_the_plan_gives_the_cells_that_the_run_takes(lab, exported):
    assert f"This config: {len(exported[1].z_km)} cells" in rxdsp_in(lab, "plan", "config.toml")


@pytest.mark.slow
def test_symbols_pass_two_processes(rig, lab, assert_same):
    rig.spawn(*RXDSP, "run", "config.toml", "--out", "out").ends(0)
    assert [stage["name"] for stage in rig.status()["stages"]] == ["align", "ppe", "average"]
    assert_same(rig.out)


@pytest.mark.slow
def test_a_watched_folder_takes_symbols(rig, lab, assert_same):
    (lab / "incoming").mkdir()
    watching = options(["capture.paths=[]", "capture.watch_folder='incoming'"])
    run = rig.spawn(*RXDSP, "run", "config.toml", "--out", "out", "--in-process", *watching)
    rig.status()
    np.save(lab / "incoming/records.npy", [np.load(file) for file in sorted(lab.glob("captures/*"))])
    rig.status(lambda status: status["books"]["used"] == 3)
    run.terminate()
    run.ends(0)
    assert_same(rig.out)


@pytest.mark.slow
def test_a_producer_pushes_complex_symbols(rig, lab, assert_same):
    listening = options(["capture.paths=[]", "listen=tcp://127.0.0.1:0", "accept_captures=true", "checkpoint_s=0"])
    run = rig.spawn(*RXDSP, "run", "config.toml", "--out", "out", "--in-process", *listening)
    address = rig.status()["addresses"]["listen"]
    rig.spawn(sys.executable, ROOT / "services/producer.py", address, *sorted(lab.glob("captures/*"))).ends(0)
    run.ends(0)
    assert_same(rig.out)


@pytest.mark.slow
def test_a_batch_takes_symbols(rig, lab, assert_same):
    pytest.importorskip("distributed")
    rig.spawn(*RXDSP, "batch", "config.toml", "captures", "--out", "out", "--workers", 1).ends(0)
    assert_same(rig.out)
