"""What each release stored must open in this one. Add a folder when a format changes, and never edit one."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rxdsp
from rxdsp.runtime.checkpoint import read_run
from rxdsp.stages.averager import Averager

KINDS = {"folded": "ppe.memory_gb=3", "blocks": "ppe.memory_gb=1e-6"}


@pytest.fixture(params=sorted(Path(__file__).parent.glob("release-*")), ids=lambda folder: folder.name)
def release(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "release")


def rxdsp_in(folder, *words):
    done = subprocess.run([sys.executable, "-m", "rxdsp", *words], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def assert_same_link(profile, stored):
    assert np.all(abs(profile.power_dbm - stored.power_dbm) < 3 * stored.sigma_db)


@pytest.mark.parametrize("kind", KINDS)
def test_a_profile_opens_whole(release, kind):
    stored = json.loads((release / kind / "profile.json").read_text())
    del stored["format_version"]
    assert stored.items() <= rxdsp.Profile.load(release / kind).to_dict().items()


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_solves_resumes_and_serves_as_a_baseline(release, kind):
    stored = rxdsp.Profile.load(release / kind)
    rxdsp_in(release, "solve", kind, "--out", "again")
    assert_same_link(rxdsp.Profile.load(release / "again"), stored)

    watched = rxdsp.estimate(rxdsp.load_config(release / "link.toml", [KINDS[kind], f"watch.baseline={kind}"]))
    assert np.all(abs(watched.baseline_dbm - stored.power_dbm) < 3 * stored.sigma_db)

    more = ("--set", KINDS[kind], "--set", "simulation.captures=3")
    rxdsp_in(release, "run", "link.toml", "--out", kind, "--in-process", "--resume", *more)
    resumed = rxdsp.Profile.load(release / kind)
    assert (resumed.captures_used, resumed.captures_averaged) == (3, 3)
    assert_same_link(resumed, stored)


def test_a_recording_replays(release):
    profile = rxdsp.estimate(release / "link.toml", release / "recording")
    first = json.loads((release / "folded" / "captures.jsonl").read_text().splitlines()[0])
    assert profile.receiver["snr_db"] == pytest.approx(first["snr_db"], abs=0.2)


def test_an_average_whose_reference_was_read_with_its_mean_goes_on(tmp_path):
    """Release 0.1 stored it from the two captures of link.toml, with 0.1 + 0.1j added to the pattern."""
    here = Path(__file__).parent
    np.save(tmp_path / "mean.npy", np.load(here / "release-0.1/pattern.npy") + np.complex64(0.1 + 0.1j))
    config = rxdsp.load_config(here / "release-0.1/link.toml", [f"signal.reference='{tmp_path / 'mean.npy'}'"])
    averager = Averager(config, read_run(here / "mean-in-reference-0.1").state)
    profile, clean = averager.analyse(averager.snapshot(), final=True), rxdsp.Profile.load(here / "release-0.1/folded")
    assert profile.captures_averaged == 2
    assert_same_link(profile, clean)
