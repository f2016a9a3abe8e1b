"""Files saved by real instruments, against the values that other people's readers gave for them."""

import json
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from rxdsp.config import load_config
from rxdsp.errors import CaptureError
from rxdsp.formats.captures import groups
from rxdsp.formats.otdr.fibre_end import with_end
from rxdsp.formats.otdr.sor import read_sor
from rxdsp.formats.reference import load_reference
from rxdsp.formats.waveforms import Wanted
from rxdsp.report.inspection import describe
from rxdsp.sources.choose import open_source

SHARED = Path(__file__).resolve().parents[3] / "shared"
FILES = SHARED / "scope-files"
pytestmark = pytest.mark.skipif(not FILES.is_dir(), reason="needs ../shared/scope-files")
ENTRIES = json.loads((FILES / "manifest.json").read_text())["files"] if FILES.is_dir() else []


def entries(traces):
    return [pytest.param(entry, id=entry["file"]) for entry in ENTRIES if (entry["kind"] == "otdr_sor") == traces]


@pytest.mark.parametrize("entry", entries(traces=False))
def test_waveform_reads_to_its_expected_values(entry):
    report, expected = describe(FILES / entry["file"], Wanted()), entry["expected"]
    assert report["segments"] == expected.get("segments", expected.get("frames", 1))
    for found, wanted in zip(report["channels"], expected["channels"], strict=True):
        assert (found["name"], found["points"]) == (wanted["name"], wanted["points"])
        assert found["sample_interval_s"] == pytest.approx(wanted["sample_interval_s"], rel=1e-6, abs=0)
        tolerance_v = 2e-6 * max(abs(wanted["min_V"]), abs(wanted["max_V"]))
        for key in ("first3_V", "min_V", "max_V"):
            assert found[key] == pytest.approx(wanted[key], abs=tolerance_v)
    assert (report["unusable"] is not None) == ("ENVELOPE" in entry["notes"])


@pytest.mark.parametrize("entry", entries(traces=True))
def test_trace_reads_to_its_expected_values(entry):
    report, expected = describe(FILES / entry["file"], Wanted()), entry["expected"]
    for key in report.keys() & expected.keys():
        assert report[key] == pytest.approx(expected[key], rel=1e-6), key
    if "first3_dB_otdrparser" in expected:
        levels_db = np.nan_to_num(read_sor(FILES / entry["file"]).level_db[:3], nan=-65.535)
        assert levels_db == pytest.approx(expected["first3_dB_otdrparser"])


@pytest.mark.parametrize("entry", entries(traces=True))
def test_trace_rises_where_its_own_table_puts_the_end_reflection(entry):
    trace = read_sor(FILES / entry["file"])
    near = abs(trace.z_km - trace.end_km) < 0.2
    before_db = np.median(trace.level_db[near & (trace.z_km < trace.end_km - 0.05)])
    edge_km = trace.z_km[near][np.argmax(trace.level_db[near] > before_db + 1)]
    assert abs(edge_km - trace.end_km) < 0.003 + 3 * (trace.z_km[1] - trace.z_km[0])


@pytest.mark.parametrize("name", ["1310_0001.sor", "demo_ab.sor"])
def test_clipped_noise_is_cut_off_and_no_fibre_with_it(name):
    trace = read_sor(FILES / "otdr_sor" / name)
    clipped_km = trace.z_km[np.isnan(trace.level_db) & (trace.z_km > trace.end_km)][0]
    assert trace.end_km < with_end(replace(trace, end_km=None)).end_km < clipped_km


def test_envelope_file_is_no_capture():
    (group,) = groups([FILES / "tek_isf/data1.isf"], Wanted())
    with pytest.raises(CaptureError, match=r"data1\.isf.*envelope"):
        group.shot(0).load()


def test_lab_capture_reads_as_its_config_stands():
    config = load_config(SHARED / "lab-capture/link.toml")
    _, shot = open_source(config, [SHARED / "lab-capture"]).shots(threading.Event())  # after the AWG's file
    assert shot.load().samples[:, 0].tolist() == [-2, 69, -4, -31]
    assert load_reference(config.signal.reference_paths).shape == (1, 32768)
