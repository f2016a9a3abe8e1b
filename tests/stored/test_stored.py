"""What each release stored must open in this one. Add a folder when a format changes, and never edit one."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rxdsp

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
