"""A Zarr store is written chunk by chunk, and what is not there yet reads as its fill value."""

import numpy as np
import pytest
import zarr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rxdsp.errors import CaptureError, ConfigError
from rxdsp.formats.reference import load_reference
from tests.formats.writers import codes_of, shots_in, volts_in

CODES = codes_of(400, segments=3)
LAYOUTS = {
    "version 2": {"zarr_format": 2},
    "version 2 with no fill": {"zarr_format": 2, "fill_value": None},
    "version 3": {},
    "shards": {"shards": (4, 400)},
}


def empty_array(folder, name="data", shape=(4, 400), chunks=(1, 100), dtype="i2", zarr_format=3, **options):
    group = zarr.open_group(folder / "shot.zarr", zarr_format=zarr_format)
    return group.create_array(name, shape=shape, chunks=chunks, dtype=dtype, **options)


def samples_of(shots):
    return [shot.load().samples for shot in shots]


@settings(derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck))
@given(
    layout=st.sampled_from(list(LAYOUTS)),
    kind=st.sampled_from([("i2", 0), ("i2", 1), ("f4", 0), ("f8", np.nan)]),
    late=st.sets(st.integers(0, 15), min_size=1, max_size=3),
)
def test_missing_chunks_are_never_read_as_samples(tmp_path_factory, layout, kind, late):
    folder, codes = tmp_path_factory.mktemp("store"), CODES[0] % 3
    array = empty_array(folder, dtype=kind[0], **{"fill_value": kind[1]} | LAYOUTS[layout])
    places = [np.s_[at // 4, 100 * (at % 4) : 100 * (at % 4 + 1)] for at in range(16)]
    for at in set(range(16)) - late:
        array[places[at]] = codes[places[at]]
    with pytest.raises(CaptureError, match=f"half written: data lacks the chunks of {100 * len(late)} of 1,600"):
        volts_in(folder)
    array[...] = codes
    assert np.array_equal(volts_in(folder), [codes])


def test_a_half_written_reference_is_refused(tmp_path):
    empty_array(tmp_path, "sent", (2, 400), (2, 100), "c8")[:, :300] = CODES[0, :2, :300] + 1j
    with pytest.raises(ConfigError, match="half written"):
        load_reference([tmp_path / "shot.zarr"])


def test_a_blank_store_is_refused_and_a_blank_polarisation_is_doubted(tmp_path):
    array = empty_array(tmp_path)
    with pytest.raises(CaptureError, match="half written"):
        volts_in(tmp_path)
    array[:2] = CODES[0, :2]
    assert "nothing changes in data[3], data[4]" in shots_in(tmp_path)[0].load().doubt


def test_zeros_that_were_written_are_samples(tmp_path):
    padded = CODES[0] * (np.arange(400) < 300)
    empty_array(tmp_path, config={"write_empty_chunks": True})[...] = padded
    assert np.array_equal(volts_in(tmp_path), [padded])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("first", [np.s_[:, :200], np.s_[:2]], ids=["by time", "by channel"])
def test_a_watched_store_is_taken_when_whole_and_again_when_rewritten(tmp_path, watched, layout, first):
    array = empty_array(tmp_path, **LAYOUTS[layout])
    assert watched() == []
    array[first] = CODES[0][first]
    assert watched() == []
    for codes in CODES[:2]:
        array[...] = codes
        assert np.array_equal(samples_of(watched()), [codes])
        assert watched() == []


@pytest.mark.parametrize("shards", [None, (3, 4, 400)])
def test_a_watched_store_waits_for_its_last_capture(tmp_path, watched, shards):
    array = empty_array(tmp_path, shape=CODES.shape, chunks=(1, 4, 400), shards=shards)
    array[:2] = CODES[:2]
    assert watched() == []
    array[2] = CODES[2]
    assert np.array_equal(samples_of(watched()), CODES)


def test_a_watched_store_waits_for_its_last_array(tmp_path, watched):
    for number, lane in enumerate(CODES[0], 1):
        assert watched() == []
        empty_array(tmp_path, f"ch{number}", (400,), (100,))[...] = lane
    assert np.array_equal(samples_of(watched()), CODES[:1])


def test_a_watched_store_that_is_left_half_written_is_rejected_and_read_once_it_is_finished(tmp_path, watched):
    array = empty_array(tmp_path)
    array[:, :200] = CODES[0, :, :200]
    assert watched() == []
    with pytest.raises(CaptureError, match="half written"):
        samples_of(watched(after_s=61))
    array[:, 200:] = CODES[0, :, 200:]
    assert np.array_equal(samples_of(watched()), CODES[:1])


def test_half_written_metadata_does_not_end_the_watch(tmp_path, watched):
    empty_array(tmp_path)[...] = CODES[0]
    whole = (about := tmp_path / "shot.zarr/data/zarr.json").read_bytes()
    about.write_bytes(whole[:20])
    assert watched() == []
    about.write_bytes(whole)
    assert np.array_equal(samples_of(watched()), CODES[:1])
