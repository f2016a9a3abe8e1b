"""Folders of captures: order, grouping, recording, replay and watching."""

import json
import os
import threading
import time

import numpy as np
import pytest
from scipy.io import savemat

from rxdsp.capture import Capture
from rxdsp.config.bench import RecordSettings
from rxdsp.errors import CaptureError, ConfigError, RxdspError
from rxdsp.formats.recording import Recorder
from rxdsp.sources.choose import open_source
from tests.formats import writers
from tests.formats.writers import codes_of, config_of, shots_in, volts, volts_in

CODES = codes_of(segments=3)


def test_natural_order_without_the_clutter_and_with_the_bad_file(tmp_path):
    for name, codes in zip(["shot2", "Shot10", "shot11"], CODES, strict=True):
        np.save(tmp_path / name, codes)
    for name in ("pattern.npy", "link.toml", ".hidden.npy", "next.npy.part", "README.txt", "screen.png", "shot3.npy"):
        (tmp_path / name).write_text("x")
    first, bad, *rest = shots_in(tmp_path)
    assert np.array_equal([shot.load().samples for shot in (first, *rest)], CODES)
    with pytest.raises(CaptureError, match=r"shot3\.npy"):
        bad.load()


@pytest.mark.parametrize(
    "names", ["C{lane}Trace{shot}", "run{shot}_ch{lane}", "Channel {lane} ({shot})", "c2_{shot}_C{lane}"]
)
def test_files_of_one_channel_are_grouped_by_name(tmp_path, names):
    for shot, lane in np.ndindex(3, 4):
        np.save(tmp_path / names.format(shot=shot + 9, lane=lane + 1), CODES[shot, lane])
    assert np.array_equal(volts_in(tmp_path), CODES)
    assert open_source(config_of(tmp_path), [tmp_path]).total == 3


@pytest.mark.parametrize("names", ["C{lane}--Trace--0000{shot}", "run{shot}_ch{lane}", "{shot}Channel {lane:02d}"])
@pytest.mark.parametrize("lanes", [(7, 8, 9, 10), (10, 11, 12, 13), (2, 3, 42, 80)], ids=str)
def test_channels_from_10_up_are_grouped_and_chosen_by_number(tmp_path, names, lanes):
    for shot, place in np.ndindex(3, 4):
        np.save(tmp_path / names.format(shot=shot, lane=lanes[place]), CODES[shot, place])
    assert np.array_equal(volts_in(tmp_path), CODES)
    assert np.array_equal(volts_in(tmp_path, channels=[lanes[3], lanes[0]]), CODES[:, [3, 0]])


@pytest.mark.parametrize("marks", [("XI", "XQ", "YI", "YQ"), ("C1", "C2", "C3", "C4")], ids=str)
@pytest.mark.parametrize("names", ["ch{grid}_{mark}", "{mark}_C{grid}"])
def test_a_wavelengths_number_is_no_channel(tmp_path, names, marks):
    codes = codes_of(segments=6)
    for shot, lane in np.ndindex(6, 4):
        np.save(tmp_path / names.format(grid=31 + shot, mark=marks[lane]), codes[shot, lane])
    assert np.array_equal(volts_in(tmp_path), codes)
    assert np.array_equal(volts_in(tmp_path, channels=[4, 1]), codes[:, [3, 0]])


def test_a_bare_number_from_10_up_is_a_channel_if_the_file_says_so(tmp_path):
    for place, lane in enumerate(range(9, 13)):
        rows = writers.rows_of(volts(CODES)[0, place])
        writers.write_lines(tmp_path / f"scope_7_{lane}.csv", [f"x-axis,{lane}", "second,Volt", *rows])
    assert np.array_equal(volts_in(tmp_path), volts(CODES[:1]))


def test_polarisations_are_grouped_and_whole_captures_are_not(tmp_path):
    for name, values in zip(
        ["a_x", "a_y", "b_ch1", "b_ch2"], [*writers.fields(CODES[0]), *volts(CODES[1:])], strict=True
    ):
        np.save(tmp_path / name, values)
    assert np.array_equal(volts_in(tmp_path), volts(CODES))


PARTS = [("real", "imag"), ("Re", "Im"), ("I", "Q")]
SAVERS = {"txt": np.savetxt, "npy": np.save, "mat": lambda path, rows: savemat(path, {"part": rows})}


@pytest.mark.parametrize("seed", range(12))
def test_files_of_real_and_imaginary_parts_are_one_capture(tmp_path, seed):
    rng, suffix = np.random.default_rng(seed), list(SAVERS)[seed % 3]
    name, parts = rng.choice(["rx{shot}_{part}", "{part}_run{shot}", "x_{part}_{shot}"]), PARTS[seed // 4]
    codes, turn = CODES[:, : (4, 4, 4, 2)[seed % 4]], rng.choice([np.asarray, np.transpose])
    for shot, place in np.ndindex(3, 2):
        path = tmp_path / f"{name.format(shot=shot + 9, part=parts[place])}.{suffix}"
        SAVERS[suffix](path, turn(codes[shot, place::2]))
    assert np.array_equal(volts_in(tmp_path), codes)


def test_complex_files_are_no_real_and_imaginary_parts(tmp_path):
    for name, codes in zip(["run_i", "run_q"], CODES, strict=False):
        np.save(tmp_path / name, writers.fields(codes)[0])
    assert np.array_equal(volts_in(tmp_path), volts(CODES[:2, :2]))


def test_a_missing_channel_costs_only_its_own_capture(tmp_path):
    writers.tek_isf(tmp_path, CODES)
    (tmp_path / "tek0000CH2.isf").unlink()
    broken, *whole = shots_in(tmp_path)
    with pytest.raises(CaptureError, match="3 of the 4 channels"):
        broken.load()
    assert [shot.load().samples[1, 0] - 32768.0 for shot in whole] == CODES[1:, 1, 0].tolist()


@pytest.mark.parametrize(
    "path, text", [("nothing", "no file or folder"), (".", "no capture files"), (None, "no source")]
)
def test_nothing_to_read_is_a_config_error(tmp_path, path, text):
    with pytest.raises(ConfigError, match=text):
        open_source(config_of(tmp_path), [tmp_path / path] if path else [])


def test_wildcards_and_both_halves_of_a_recording(tmp_path):
    writers.recording(tmp_path, CODES)
    assert open_source(config_of(tmp_path), sorted(tmp_path.iterdir())).total == 3
    assert open_source(config_of(tmp_path, paths="*-000001.*"), []).total == 1


@pytest.mark.parametrize("dtype", ["i1", ">i2", "u2", "f4", "f8", "i8"])
def test_a_recording_keeps_everything(tmp_path, dtype):
    scale = {"gain_v": (1e-3, 2e-3, 3e-3, 4e-3), "offset_v": (0.1, 0, 0, -0.1), "settings": {"instrument": "UXR"}}
    capture = Capture((CODES[0] % 100).astype(dtype), 2.56e12, "scope", 1.7e9 + 0.25, **scale)
    Recorder(RecordSettings(folder=tmp_path)).write(capture, 1)
    found = shots_in(tmp_path, channels=["a", "b", "c", "d"])[0].load()
    assert np.array_equal(found.samples, capture.samples)
    for key in ("sample_rate_hz", "time_unix_s", *scale):
        assert getattr(found, key) == getattr(capture, key)


def test_the_sigmf_package_reads_a_recording(tmp_path):
    sigmf = pytest.importorskip("sigmf")
    path = Recorder(RecordSettings(folder=tmp_path)).write(Capture(CODES[0].astype(np.float32), 256e9, "scope"), 1)
    outside = sigmf.fromfile(str(path))
    outside.validate()
    assert np.array_equal(outside.read_samples().T, CODES[0])


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    path = Recorder(RecordSettings(folder=tmp_path)).write(Capture(CODES[0], 256e9, "scope"), 1)
    meta = json.loads(path.read_text())
    meta["global"]["core:extensions"][0]["version"] = "2.0.0"
    path.write_text(json.dumps(meta))
    with pytest.raises(CaptureError, match="Upgrade"):
        volts_in(tmp_path)


def test_sigmf_metadata_in_a_code_page_is_refused_and_not_called_damaged(tmp_path):
    path = Recorder(RecordSettings(folder=tmp_path)).write(Capture(CODES[0], 256e9, "scope"), 1)
    text = path.read_text().replace('"scope"', '"Łódź"')
    path.write_text(text, "utf-8-sig")
    assert shots_in(tmp_path)[0].load().first_source == "Łódź"
    path.write_text(text, "cp1250")
    with pytest.raises(CaptureError, match="Save that file as UTF-8"):
        volts_in(tmp_path)


def test_a_failed_write_leaves_nothing_and_a_second_run_overwrites_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    writers.recording(tmp_path, CODES[:1])
    before = sorted(tmp_path.iterdir())
    with monkeypatch.context() as patch, pytest.raises(RxdspError, match="No space"):
        patch.setattr(os, "fsync", full)
        writers.recording(tmp_path, CODES[1:])
    assert sorted(tmp_path.iterdir()) == before
    writers.recording(tmp_path, CODES[1:])
    assert np.array_equal(volts_in(tmp_path), volts(CODES))


@pytest.mark.parametrize("pace, waits_s", [("fast", []), ("recorded", [0, 1000, 3000])])
def test_replay_keeps_the_recorded_pace_if_asked(tmp_path, pace, waits_s):
    recorder, stop, waited_s = Recorder(RecordSettings(folder=tmp_path)), threading.Event(), []
    for number, delay_s in enumerate([0, 1000, 3000]):
        recorder.write(Capture(CODES[number], 256e9, "scope", 1.7e9 + delay_s), number)
    stop.wait = waited_s.append
    for shot in open_source(config_of(tmp_path, pace=pace), [tmp_path]).shots(stop):
        shot.load()
    assert waited_s == pytest.approx(waits_s, abs=60)


def test_a_watched_folder_waits_for_the_last_byte_of_the_last_channel(tmp_path, watched):
    writers.lecroy_trc(tmp_path, CODES)
    files = {path: path.read_bytes() for path in sorted(tmp_path.iterdir())}
    for path in files:
        path.unlink()
    for path, content in files.items():
        assert watched() == []
        path.write_bytes(content[:-10])
        assert watched() == []
        path.write_bytes(content)
    assert np.array_equal([shot.load().samples for shot in watched()], CODES)
    assert watched() == []


def test_a_watched_folder_waits_for_the_imaginary_part(tmp_path, watched):
    np.save(tmp_path / "rx_real.npy", CODES[0, 0::2])
    assert watched() == []
    np.save(tmp_path / "rx_imag.npy", CODES[0, 1::2])
    assert np.array_equal([shot.load().samples for shot in watched()], CODES[:1])


def test_a_watched_folder_takes_an_overwritten_file_and_gives_up_on_a_cut_one(tmp_path, watched):
    for points in (100, 120):
        np.save(tmp_path / "latest.npy", CODES[0, :, :points])
        assert [shot.load().samples.shape for shot in watched()] == [(4, points)]
    (tmp_path / "cut.npy").write_bytes((tmp_path / "latest.npy").read_bytes()[:-8])
    assert watched() == []
    with pytest.raises(CaptureError, match="cut short"):
        watched(after_s=61)[0].load()
    assert watched(after_s=61) == []


def test_a_watched_folder_leaves_a_growing_file_and_ends_on_stop(tmp_path):
    source, stop = open_source(config_of(tmp_path, watch_folder=".", settle_s=0.05), []), threading.Event()
    for rows in (50, 100, 150):
        np.savetxt(tmp_path / "a.txt", CODES[0, :, :rows].T)
        assert list(source.poll(time.monotonic())) == []
    shots = source.shots(stop)
    assert next(shots).load().samples.shape == (4, 150)
    stop.set()
    assert list(shots) == []
