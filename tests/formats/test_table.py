"""Text as people save it."""

import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rxdsp.config.bench import AwgSettings
from rxdsp.errors import CaptureError, RxdspError
from rxdsp.formats.otdr.compare import load_traces
from rxdsp.formats.reference import read_saved
from rxdsp.instruments.waveform import pre_emphasis
from tests.formats.writers import RATE_HZ, WRITERS, codes_of, rows_of, shots_in, volts, volts_in, write_lines

CODES = codes_of(300)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
STYLES = {
    "commas": lambda text: text,
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "tabs and decimal commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": lambda text: re.sub(r"(?<![^,\n])([-\d]+)\.([-+\dEe]+)", r'"\1,\2"', text),
    "padded": lambda text: text.replace(",", ", ").replace("\n", ",\n"),
}


@pytest.mark.parametrize("name", [name for name in WRITERS if "csv" in name])
@settings(derandomize=True, database=None, deadline=None, max_examples=20, suppress_health_check=list(HealthCheck))
@given(
    encoding=st.sampled_from(ENCODINGS),
    style=st.sampled_from(list(STYLES)),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Mesure à 25 °C\n\n", "\n,,,\n"]),
    gaps=st.booleans(),
    end=st.sampled_from(["", "\n\n", ",,,,\n", "End of data\n"]),
)
def test_resaved_text_reads_the_same(tmp_path, name, encoding, style, newline, title, gaps, end):
    WRITERS[name](tmp_path, CODES)
    for path in tmp_path.iterdir():
        lines = path.read_text().splitlines(keepends=True)
        text = STYLES[style](title + "".join(lines[:100] + ["\n", ",,\n"] * gaps + lines[100:]) + end)
        path.write_bytes(text.replace("\n", newline).encode(encoding))
    assert np.array_equal(volts_in(tmp_path), volts(CODES))
    assert shots_in(tmp_path)[0].load().sample_rate_hz == RATE_HZ


@pytest.mark.parametrize("header", ["", "Sample Interval,3.91E-12\n"])
def test_the_rate_survives_a_time_column_of_three_digits(tmp_path, header):
    lanes = volts(codes_of(20_000))[0]
    rows = np.vstack([np.arange(20_000) / 256e9 - 3e-8, lanes]).T
    np.savetxt(tmp_path / "a.csv", rows, "%.2E", ",", header=header + "Time,A,B,C,D", comments="")
    assert shots_in(tmp_path)[0].load().sample_rate_hz == pytest.approx(256e9, rel=1e-5)


@pytest.mark.parametrize(
    "header, first, rate_hz",
    [
        ("", [], None),
        ("0,1,2,3", [], None),
        (",a,b,c,d", [1], None),
        ("Time (ns),a,b,c,d", [1e9 / RATE_HZ], RATE_HZ),
        ("", [1e9 / RATE_HZ], None),
        ("n,t,a,b,c,d", [1, 1 / RATE_HZ], RATE_HZ),
    ],
)
def test_plain_columns(tmp_path, header, first, rate_hz):
    columns = [step * np.arange(300) for step in first] + list(volts(CODES)[0])
    np.savetxt(tmp_path / "a.csv", np.transpose(columns), "%.17g", ",", header=header, comments="")
    assert np.array_equal(volts_in(tmp_path), volts(CODES))
    assert shots_in(tmp_path)[0].load().sample_rate_hz == rate_hz


def test_one_column_with_decimal_commas(tmp_path):
    for lane, name in enumerate(["XI", "XQ", "YI", "YQ"]):
        write_lines(tmp_path / f"{name}.txt", [str(value).replace(".", ",") for value in volts(CODES)[0, lane]])
    assert np.array_equal(volts_in(tmp_path), volts(CODES))


PRINTED = {
    "MATLAB": lambda z: f"{z.real:.4f} {'-' if z.imag < 0 else '+'} {abs(z.imag):.4f}i",
    "writematrix": lambda z: f"{z.real:.9g}{z.imag:+.9g}i",
    "Julia": lambda z: f"{z.real:.6e} {'-' if z.imag < 0 else '+'} {abs(z.imag):.6e}im",
    "Julia's singles": lambda z: f"{z.real:.4f}f0 {'-' if z.imag < 0 else '+'} {abs(z.imag):.4f}f0im",
    "NumPy": lambda z: repr(z),
    "old savetxt": lambda z: f" ({z.real:.6e}+{z.imag:.6e}j)",
}


@settings(derandomize=True, database=None, deadline=None, max_examples=80, suppress_health_check=list(HealthCheck))
@given(
    style=st.sampled_from(list(PRINTED)),
    separator=st.sampled_from([",", ", ", ";", "\t", "   "]),
    in_rows=st.booleans(),
    title=st.sampled_from(["", "Sent on day 2\n\n"]),
    seed=st.integers(0, 99),
)
def test_complex_numbers_as_programs_print_them(tmp_path, style, separator, in_rows, title, seed):
    lanes = np.random.default_rng(seed).integers(-9999, 9999, (4, 150)) / 1000
    rows = lanes[0::2] + 1j * lanes[1::2]
    lines = (separator.join(map(PRINTED[style], row)) for row in (rows if in_rows else rows.T))
    (tmp_path / "a.txt").write_text(title + "\n".join(lines) + "\n")
    assert np.array_equal(volts_in(tmp_path), [lanes])


@pytest.mark.parametrize("show", [str, repr, lambda rows: str(rows.tolist())])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_printed_array(tmp_path, show, turn):
    lanes = CODES[0] // 100 / 4
    with np.printoptions(threshold=10_000):
        (tmp_path / "a.txt").write_text(show(turn(lanes[0::2] + 1j * lanes[1::2])))
    assert np.array_equal(volts_in(tmp_path), [lanes])


@pytest.mark.parametrize("style", STYLES)
def test_records_in_rows(tmp_path, style):
    rows = zip(["Time", "CH1", "CH2", "CH3", "CH4"], [np.arange(300) / RATE_HZ, *volts(CODES)[0]], strict=True)
    text = "".join(f"{name},{','.join(map(repr, row.tolist()))}\n" for name, row in rows)
    (tmp_path / "a.csv").write_text(STYLES[style](f"Run 7\n\n{text}"))
    assert np.array_equal(volts_in(tmp_path), volts(CODES))
    assert shots_in(tmp_path)[0].load().sample_rate_hz == RATE_HZ
    (tmp_path / "a.csv").write_text(text[:-400])
    with pytest.raises(CaptureError, match="line 5 has"):
        volts_in(tmp_path)


@pytest.mark.parametrize("before, cell", [(150, "#####"), (150, "(0.25)"), (0, "n/a"), (0, "")])
def test_a_broken_row_is_named_not_skipped(tmp_path, before, cell):
    rows = rows_of(*volts(CODES)[0])
    write_lines(tmp_path / "a.csv", [*rows[:before], f"1e-9,{cell},0,0,0", *rows[before:]])
    with pytest.raises(CaptureError, match=f"line {before + 1} .*{re.escape(cell)}"):
        volts_in(tmp_path)


@pytest.mark.parametrize("form, said", [(r"(\1)", "brackets"), (r"\1-", "sign at the end")])
def test_a_spreadsheets_negatives_are_named_not_left_out(tmp_path, form, said):
    np.savetxt(path := tmp_path / "a.csv", volts(CODES)[0].T, "%.5f", ",")
    path.write_text(re.sub(r"-([\d.]+)", form, path.read_text()))
    with pytest.raises(CaptureError, match=said):
        volts_in(tmp_path)


READERS = {
    "capture": (4, "", lambda path: volts_in(path.parent)),
    "scope": (4, "Model,MSO64\nSample Interval,1e-9\n\nCH1,CH2,CH3,CH4\n", lambda path: volts_in(path.parent)),
    "reference": (1, "", lambda path: read_saved([path])),
    "OTDR": (2, "Distance (km),Level (dB)\n", lambda path: load_traces([path], 1550)),
    "AWG response": (3, "GHz,dB,degrees\n", lambda path: pre_emphasis(np.ones(1), 1e9, AwgSettings(response=path))),
}


@pytest.mark.parametrize("reader", READERS)
@settings(derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck))
@given(
    rows=st.sampled_from([4, 300, 6000]),
    negative=st.sampled_from([slice(1), slice(3), slice(-1, None), slice(-3, None), slice(2, None), slice(None)]),
    form=st.sampled_from(["({:.4f})", "({:.0f})", "({:.3E})", "{:.4f}-"]),
    style=st.sampled_from(["commas", "semicolons", "decimal commas", "tabs"]),
)
def test_every_reader_names_a_spreadsheets_negatives_wherever_they_are(tmp_path, reader, rows, negative, form, style):
    columns, header, read = READERS[reader]
    cells = [[f"{1 + row % 50 / 100 + at:.4f}" for at in range(columns)] for row in range(rows)]
    for row in cells[negative]:
        row[-1] = form.format(float(row[-1]))
    (path := tmp_path / "a.csv").write_text(STYLES[style](header + "".join(",".join(row) + "\n" for row in cells)))
    with pytest.raises(RxdspError, match="brackets" if "(" in form else "sign at the end"):
        read(path)


def test_brackets_are_no_complex_number(tmp_path):
    write_lines(tmp_path / "a.csv", [*["1.5+2.5j,0.5-1.5j"] * 5000, "1.5+2.5j,(0.5)"])
    with pytest.raises(CaptureError, match=r"line 5001 .*brackets"):
        volts_in(tmp_path)


def test_a_note_with_a_number_in_brackets_is_still_a_note(tmp_path):
    rows = [row.replace(",", " ") for row in rows_of(*volts(CODES)[0])]
    write_lines(tmp_path / "a.txt", ["(1) first run", *rows, "(2) taken with the door open"])
    assert np.array_equal(volts_in(tmp_path), volts(CODES))


@settings(derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck))
@given(
    between=st.sampled_from(
        ["# channel 2", "  # shot 2", "#", "% CH2", "CH2", "\n\n# second\n# block", "#N/A,1,1,1,1"]
    ),
    rows=st.sampled_from([20, 300, 4000]),
    label=st.sampled_from(["", "V,"]),
    style=st.sampled_from(["commas", "semicolons", "tabs"]),
)
def test_blocks_with_text_between_them_are_never_joined(tmp_path, between, rows, label, style):
    block = "".join(f"{label}{row}\n" for row in rows_of(*volts(codes_of(rows))[0]))
    between = label * ("N/A" in between) + between
    (tmp_path / "a.csv").write_text(STYLES[style](f"# first\n{block}{between}\n{block}# end\n"))
    with pytest.raises(CaptureError, match=rf"line ({rows + 2}|{rows + 4}) is not a row"):
        volts_in(tmp_path)
    (tmp_path / "a.csv").write_text(STYLES[style](f"# first\n{block}# end\n"))
    assert np.array_equal(volts_in(tmp_path), volts(codes_of(rows)))


def test_printed_arrays_with_text_between_them_are_never_joined(tmp_path):
    printed = str(CODES[0].T.tolist())
    (tmp_path / "a.txt").write_text(f"{printed}\nsecond shot\n{printed}\n")
    with pytest.raises(CaptureError, match="second shot"):
        volts_in(tmp_path)


def octave_text(kind, **matrices):
    """As Octave's `save` writes it, but for the first line, which a user can switch off."""
    return "".join(
        f"# name: {name}\n# type: {kind}\n# rows: {len(rows)}\n# columns: {len(rows[0])}\n"
        + "".join(
            "".join(f" ({x.real},{x.imag})" if "complex" in kind else f" {x}" for x in row) + "\n" for row in rows
        )
        + "\n\n"
        for name, rows in matrices.items()
    )


@pytest.mark.parametrize("read", [READERS[name][2] for name in ("capture", "reference")], ids=["capture", "reference"])
@pytest.mark.parametrize(
    "text",
    [
        octave_text("matrix", **{f"ch{at}": lane[:, None] for at, lane in enumerate(codes_of(20_000)[0])}),
        "# Created by Octave 9.2.0\n" + octave_text("matrix", x=CODES[0, :2], y=CODES[0, 2:]),
        octave_text("complex matrix", sent=CODES[0, :2].T + 1j),
        "# name: rx\n# type: matrix\n# ndims: 3\n 100 4 3\n" + "".join(f" {x}\n" for x in CODES.ravel()),
        "Octave-1-L\0\3\0\0\0ch1",
    ],
    ids=["columns", "rows", "complex", "three axes", "binary"],
)
def test_octaves_own_formats_are_named(tmp_path, read, text):
    (tmp_path / "a.mat").write_text(text)
    with pytest.raises(RxdspError, match=r"this is Octave.*; save it with -v7"):
        read(tmp_path / "a.mat")


def test_one_real_matrix_from_octave_is_a_table(tmp_path):
    (tmp_path / "a.mat").write_text("# Created by Octave 9.2.0\n" + octave_text("matrix", rx=volts(CODES)[0].T))
    assert np.array_equal(volts_in(tmp_path), volts(CODES))


def test_a_cut_last_row_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("\n".join(rows_of(*volts(CODES)[0]))[:-30])
    with pytest.raises(CaptureError, match="cut short"):
        volts_in(tmp_path)


@settings(derandomize=True, database=None, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck))
@given(
    encoding=st.sampled_from([*ENCODINGS, "utf-32"]),
    title=st.sampled_from(["MZM bias at 25 °C", "BM 7", "Köln", ""]),
    points=st.sampled_from([12, 300, 2000]),
    minus=st.sampled_from(["-", "\N{EN DASH}"]),
    padding=st.integers(0, 7),
)
def test_signs_and_units_survive_any_encoding_wherever_the_head_ends(tmp_path, encoding, title, points, minus, padding):
    lanes = volts(codes_of(points))
    rows = (f"{at / 2}," + ",".join(map("{:.16f}".format, row)) for at, row in enumerate(lanes[0].T))
    text = "\n".join([title + " " * padding, "Time (µs),A,B,C,D", *rows]).replace("-", minus)
    (tmp_path / "a.csv").write_text(text + "\n", encoding)
    assert np.array_equal(volts_in(tmp_path), lanes)
    assert shots_in(tmp_path)[0].load().sample_rate_hz == 2e6


@pytest.mark.parametrize("title, encoding", [("Łódź", "cp1250"), ("Опыт", "cp1251"), ("波形", "shift_jis")])
def test_a_title_in_another_code_page_changes_no_number(tmp_path, title, encoding):
    (tmp_path / "a.csv").write_text("\n".join([title, *rows_of(*volts(CODES)[0]), ""]), encoding)
    assert np.array_equal(volts_in(tmp_path), volts(CODES))
