"""Text that ends after a whole row, but too soon."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rxdsp.errors import CaptureError, ConfigError
from rxdsp.formats.otdr.compare import load_traces
from rxdsp.formats.reference import read_saved
from rxdsp.sources.choose import open_source
from tests.formats.writers import WRITERS, codes_of, config_of, rows_of, shots_in, volts, volts_in, write_lines

SEEDED = settings(
    derandomize=True, database=None, deadline=None, max_examples=8, suppress_health_check=list(HealthCheck)
)


def cut(path, rows):
    write_lines(path, path.read_text().splitlines()[:-rows])


def save(folder, lengths, split=False):
    """With no header, as one file per capture or one per channel."""
    for shot, points in enumerate(lengths):
        lanes = volts(codes_of(points, seed=shot))[0]
        parts = {f"_ch{lane + 1}": [lanes[lane]] for lane in range(4)} if split else {"": lanes}
        for name, columns in parts.items():
            write_lines(folder / f"shot{shot}{name}.csv", rows_of(*columns))


@pytest.mark.parametrize("name", ["keysight_csv", "infiniium_csv", "tek_csv", "tek_csv_alongside", "lecroy_csv"])
@SEEDED
@given(rows=st.integers(1, 300))
def test_any_row_that_the_header_counts_is_missed(tmp_path, name, rows):
    WRITERS[name](tmp_path, codes_of(400))
    cut(path := max(tmp_path.iterdir()), rows)
    with pytest.raises(CaptureError, match=f"{path.name}: it is cut short: {400 - rows} of the 400 rows"):
        volts_in(tmp_path)


@pytest.mark.parametrize("header", ["Record Length,400", "# NumPoints = 400", "Number of samples: 400"])
def test_a_reference_is_held_to_its_header(tmp_path, header):
    write_lines(path := tmp_path / "sent.csv", [header, *(f"{i},{q}" for i, q in volts(codes_of(400))[0, :2].T)])
    assert len(read_saved([path]).groups[0][0].values) == 400
    cut(path, 1)
    with pytest.raises(ConfigError, match="399 of the 400 rows"):
        read_saved([path])


def test_first_times_with_no_samples_count_as_rows(tmp_path):
    rows = rows_of(*volts(codes_of(400))[0])
    write_lines(tmp_path / "a.csv", ["Points,400", *(row.partition(",")[0] + ",,,," for row in rows[:2]), *rows[2:]])
    assert volts_in(tmp_path).shape == (1, 4, 398)


def test_an_otdr_trace_shorter_than_its_header_is_doubted(tmp_path):
    rows = [f"{z_km:.2f},{-0.2 * z_km:.3f}" for z_km in np.arange(400) / 10]
    write_lines(path := tmp_path / "a.csv", ["Data Points,400", "Distance (km),Level (dB)", *rows])
    assert load_traces([path], 1550)[0].doubt is None
    cut(path, 100)
    assert "300 of the 400 points" in load_traces([path], 1550)[0].doubt


def test_the_short_channel_is_named(tmp_path):
    save(tmp_path, [400], split=True)
    cut(tmp_path / "shot0_ch3.csv", 100)
    with pytest.raises(CaptureError, match=r"shot0_ch3\.csv has 300 points.*cut short"):
        volts_in(tmp_path)
    assert volts_in(tmp_path, channels=[1, 2]).shape == (1, 2, 400)


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize(
    "lengths, doubted",
    [
        ([400, 300], [1]),
        ([300, 400, 400, 400], [0]),
        ([400, 200, 300], [1, 2]),
        ([400, 399, 401], []),
        ([300, 300, 300, 400, 400, 400], []),
        ([300, 300, 900, 300], []),
    ],
    ids=str,
)
def test_a_capture_shorter_than_those_beside_it_is_used_with_a_doubt(tmp_path, lengths, doubted, split):
    save(tmp_path, lengths, split)
    (tmp_path / "shot99.csv").write_text("not a capture")
    captures = [shot.load() for shot in shots_in(tmp_path)[:-1]]
    assert [capture.samples.shape[1] for capture in captures] == lengths
    assert [at for at, capture in enumerate(captures) if capture.doubt] == doubted
    assert all(f"shot{at}" in captures[at].doubt and f"{lengths[at]} rows" in captures[at].doubt for at in doubted)


def test_a_shorter_capture_that_states_its_length_is_not_doubted(tmp_path):
    save(tmp_path, [400, 400])
    write_lines(tmp_path / "shot2.csv", ["Points,300", *rows_of(*volts(codes_of(300))[0])])
    assert [shot.load().doubt for shot in shots_in(tmp_path)] == [None] * 3


def test_a_watched_folder_waits_for_the_missing_rows(tmp_path):
    source = open_source(config_of(tmp_path, watch_folder="."), [])

    def taken(now_s):
        return [shot.load() for shot in (*source.poll(now_s), *source.poll(now_s + 2))]

    save(tmp_path, [400])
    assert len(taken(0)) == 1
    for number in (1, 2):
        write_lines(tmp_path / f"shot{number}.csv", rows_of(*volts(codes_of(100 * number))[0]))
    assert taken(10) == []
    write_lines(tmp_path / "shot1.csv", rows_of(*volts(codes_of(400))[0]))
    assert [(capture.samples.shape[1], capture.doubt) for capture in taken(20)] == [(400, None)]
    (late,) = taken(100)
    assert "shot2.csv may be cut short" in late.doubt
