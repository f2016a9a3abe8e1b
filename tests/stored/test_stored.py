"""What each release stored must open in this one. Add a folder when a format changes, and never edit one."""

import json
import shutil
from dataclasses import fields, make_dataclass
from pathlib import Path

import numpy as np
import pytest

import rxdsp
from rxdsp.config.optics import Span
from rxdsp.config.runtime import SCOPE_CHAIN
from rxdsp.errors import ConfigError
from rxdsp.history.reader import HistoryReader
from rxdsp.monitor import schema, stored
from rxdsp.monitor.averager import Averager
from rxdsp.ppe.statistics import streamed
from rxdsp.runtime.store.checkpoint import read_baseline, read_run
from rxdsp.sim.source import open_bench
from tests.commands import rxdsp_in
from tests.links import through_stages, turns
from tests.runtime.webhook import webhook

KINDS = {"folded": "ppe.memory_gb=3", "blocks": "ppe.memory_gb=1e-6"}


@pytest.fixture(params=sorted(Path(__file__).parent.glob("release-*")), ids=lambda folder: folder.name)
def release(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "release")


def assert_same_link(profile, stored):
    assert np.all(abs(profile.power_dbm - stored.power_dbm) < 3 * stored.sigma_db)


@pytest.mark.parametrize("kind", KINDS)
def test_a_profile_opens_whole(release, kind):
    stored = json.loads((release / kind / "profile.json").read_text())
    del stored["format_version"]
    assert stored.pop("alarms") == []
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


@pytest.mark.parametrize("name", ["symbols-state-3", "symbols-state-4"])
def test_a_run_of_symbols_solves_again_and_resumes(tmp_path, name):
    """Its pattern is short, so the stored sums say that most of the noise repeats."""
    folder = shutil.copytree(Path(__file__).parent / name, tmp_path / "stored")
    shutil.copy(Path(__file__).parent / "release-0.1/pattern.npy", folder)
    stored = rxdsp.Profile.load(folder / "run")
    rxdsp_in(folder, "solve", "run", "--out", "again")
    again = rxdsp.Profile.load(folder / "again")
    assert_same_link(again, stored)
    np.testing.assert_allclose(again.sigma_db, stored.sigma_db, rtol=0.2)
    rxdsp_in(folder, "run", "link.toml", "--out", "run", "--in-process", "--resume", "--set", "simulation.captures=3")
    resumed = rxdsp.Profile.load(folder / "run")
    assert resumed.captures_averaged == 3
    assert_same_link(resumed, stored)


def test_the_sample_of_version_4_is_solved_on_finer_cells(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "symbols-state-4", tmp_path / "stored")
    shutil.copy(Path(__file__).parent / "release-0.1/pattern.npy", folder)
    rxdsp_in(folder, "solve", "run", "--out", "finer", "--set", "ppe.step_km=6.5")
    finer = rxdsp.Profile.load(folder / "finer")
    assert len(finer.z_km) == 6 and np.all(abs(finer.power_dbm - (11 - 0.2 * finer.z_km)) < 3 * finer.sigma_db)


@pytest.fixture(params=sorted(Path(__file__).parent.glob("watching-*")), ids=lambda folder: folder.name)
def watching(request, tmp_path, monkeypatch):
    """A baseline, and a run against it whose window blends two links. Its loss lasts until capture 5.

    Its profile was solved on flat cells of 5 km, with no link parts. That model must give the same again.
    """
    monkeypatch.setattr("rxdsp.ppe.model.layout.FLAT_KM", np.inf)
    monkeypatch.setattr("rxdsp.ppe.estimator.MAX_TURNS", 0)
    folder = shutil.copytree(request.param, tmp_path / "watching")
    shutil.copy(request.param.with_name("release-0.1") / "pattern.npy", folder)
    return folder


def assert_goes_on_watching(folder, config):
    stored, averager = rxdsp.Profile.load(folder / "run"), Averager(config, read_run(folder / "run").state)
    opened = Averager(config, averager.state())
    profile = opened.analyse(opened.snapshot(), final=True)
    assert (profile.warnings, profile.captures_averaged) == (stored.warnings, 3)
    (alarm,), (incident,) = json.loads((folder / "run/profile.json").read_text())["alarms"], stored.incidents
    (fault,) = opened.faults()
    assert (fault.z_km, fault.size_db) == (incident["z_km"], incident["size_db"]) == (alarm["z_km"], alarm["loss_db"])
    assert alarm["message"] in incident["text"] and incident["id"] in stored.summary()
    np.testing.assert_allclose(profile.power_dbm, stored.power_dbm, atol=0.01)
    np.testing.assert_allclose(profile.baseline_dbm, stored.baseline_dbm, atol=0.01)
    bench = open_bench(config)
    cleared = turns(averager, [through_stages(config, bench.capture(k)) for k in (3, 4, 5)])
    assert [(one["state"], one["capture"]) for one in cleared] == [("cleared", 6)]

    afresh = Averager(config)
    afresh.use_baseline(read_baseline(folder / "baseline.rxdsp"))
    (found,) = turns(afresh, [through_stages(config, bench.capture(3))])
    assert (found["z_km"], found["size_db"]) == pytest.approx((20, 2), rel=0.1)


def test_a_baseline_and_an_open_fault_go_on(watching):
    assert_goes_on_watching(watching, rxdsp.load_config(watching / "link.toml"))


def test_new_optional_fields_leave_stored_files_valid(watching, monkeypatch):
    class LaterSpan(Span):
        raman_gain_db: float | None = None

    for module, kind in ((streamed, "NormalEquations"), (stored, "Frame"), (stored, "ChangedPlace"), (stored, "State")):
        later = make_dataclass(kind, [("later", float, 0.0)], bases=(getattr(module, kind),), frozen=True)
        monkeypatch.setattr(module, kind, later)

    def with_later_spans(config):
        spans = tuple(LaterSpan(**span.model_dump()) for span in config.link.spans)
        return config.model_copy(update={"link": config.link.model_copy(update={"spans": spans})})

    assert_goes_on_watching(watching, with_later_spans(rxdsp.load_config(watching / "link.toml")))
    release = Path(__file__).parent / "release-0.1"
    config = with_later_spans(rxdsp.load_config(release / "link.toml", [KINDS["blocks"]]))
    averager = Averager(config, read_run(release / "blocks").state)
    assert_same_link(averager.analyse(averager.snapshot(), final=True), rxdsp.Profile.load(release / "blocks"))


@pytest.mark.parametrize(
    ("kept", "names"),
    [
        (schema.StoredSpan, set(Span.model_fields) - {"count"}),
        (schema.StoredFrame, {field.name for field in fields(stored.Frame)}),
        (schema.StoredPlace, {field.name for field in fields(stored.ChangedPlace)}),
    ],
)
def test_no_field_is_left_out_of_the_schema_unnoticed(kept, names):
    assert set(kept.model_fields) == names


def test_a_history_opens_whole_and_its_incident_and_unsent_post_go_on(tmp_path):
    """A cut came and went. The span has aged until capture 12, and the webhook refused to hear of it."""
    folder = shutil.copytree(Path(__file__).parent / "history-1", tmp_path / "stored")
    shutil.copy(Path(__file__).parent / "release-0.1/pattern.npy", folder)
    stored, reader = rxdsp.Profile.load(folder / "run"), HistoryReader(folder / "run/history.sqlite")
    last = reader.profile(reader.timeline()["profiles"]["id"][-1])[1]
    assert (last.spans, last.incidents) == (stored.spans, stored.incidents)
    np.testing.assert_allclose(last.power_dbm, stored.power_dbm, rtol=1e-6)
    assert reader.trend(1)["total_loss_db"][-1] == stored.spans[0]["total_loss_db"]
    assert [(one["kind"], one["state"]) for one in reader.incidents()] == [
        ("span-loss", "open"),
        ("signal-lost", "cleared"),
    ]
    with webhook() as hook:
        more = ("--set", f"alerts.webhook={hook.url}", "--set", "simulation.captures=16")
        rxdsp_in(folder, "run", "link.toml", "--out", "run", "--in-process", "--resume", *more)
    assert hook.taken[-2:] == [*stored.incidents, reader.incidents()[0]]
    assert (hook.taken[-1]["id"], hook.taken[-1]["state"]) == (stored.incidents[0]["id"], "cleared")


def test_a_checkpoint_of_version_2_knows_its_captures_its_baseline_and_what_its_amplifier_did(tmp_path):
    """The amplifier held its power behind a loss of 2 dB. After capture 8 its launch falls by as much."""
    folder = shutil.copytree(Path(__file__).parent / "checkpoint-2", tmp_path / "stored")
    shutil.copy(Path(__file__).parent / "release-0.1/pattern.npy", folder)
    (stored,), (baseline,) = rxdsp.Profile.load(folder / "run").incidents, (folder / "run/baselines").iterdir()
    Averager(rxdsp.load_config(folder / "link.toml")).use_baseline(read_baseline(baseline))
    rxdsp_in(folder, "run", "link.toml", "--out", "run", "--in-process", "--resume", "--set", "simulation.captures=12")
    resumed = rxdsp.Profile.load(folder / "run")
    found = {one["kind"]: one for one in resumed.incidents}
    assert (resumed.captures_used, resumed.captures_rejected, found["loss"]["id"]) == (12, 0, stored["id"])
    assert {kind: one["size_db"] for kind, one in found.items()} == pytest.approx({"loss": 2, "amplifier": -2}, abs=0.3)


@pytest.mark.parametrize("later", [{"state_version": schema.VERSION + 1}, {"a_later_field": []}])
def test_what_a_later_release_stored_is_refused_with_the_remedy(later):
    meta = schema.read(read_run(Path(__file__).parent / "release-0.1/folded").state.meta).model_dump(by_alias=True)
    with pytest.raises(ConfigError, match="Upgrade rxdsp"):
        schema.read(meta | later)


@pytest.mark.slow
def test_a_folded_run_goes_on_under_a_memory_limit_that_only_its_matrix_fits(tmp_path):
    release = shutil.copytree(Path(__file__).parent / "release-0.1", tmp_path / "release")
    tight = (
        "--set",
        "ppe.memory_gb=4e-4",
        "--set",
        "simulation.captures=3",
        "--set",
        f"runtime.groups={[list(SCOPE_CHAIN)]}",
    )
    rxdsp_in(release, "run", "link.toml", "--out", "folded", "--resume", *tight)
    resumed = rxdsp.Profile.load(release / "folded")
    assert resumed.captures_averaged == 3
    assert "ppe.memory_gb is 0.0004" in resumed.warnings[-1]
