"""What a config's mistakes are told, and that following the advice mends them."""

import re

import pytest

from rxdsp.config import load_config, parse_config
from rxdsp.errors import ConfigError
from rxdsp.runtime.settings import given_tables

TEXT = """[signal]
baud_gbd = 100.0
roll_off = 0.1
carrier_thz = 193.75
modulation = "16qam"
reference = "decisions"
[[link.spans]]
length_km = 50.0
dispersion_ps_nm_km = 17.0
gamma_per_w_km = 1.3
"""


def loaded(folder, old="", new="", *overrides):
    (folder / "link.toml").write_text(TEXT.replace(old, new))
    return load_config(folder / "link.toml", overrides)


def refusal(folder, old, new):
    with pytest.raises(ConfigError) as caught:
        loaded(folder, old, new)
    return str(caught.value)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("carrier_thz = 193.75", "wavelength_nm = 1547.316"),
        ("carrier_thz = 193.75", "lambda = 1.547316e-6"),
        ("carrier_thz = 193.75", "Fc = 193.75e12"),
        ("baud_gbd = 100.0", "symbol_rate = 100e9"),
        ("baud_gbd = 100.0", "Rs = 100"),
        ("dispersion_ps_nm_km = 17.0", "beta2_ps2_km = -21.68"),
        ("dispersion_ps_nm_km = 17.0", "beta2 = -2.168e-26"),
    ],
)
def test_another_quantity_is_converted(tmp_path, ours, theirs):
    key, value = re.search(r"Did you mean [\w.]*\.(\w+) = ([\d.]+)", refusal(tmp_path, ours, theirs)).groups()
    assert key == ours.split()[0] and float(value) == pytest.approx(float(ours.split()[2]), rel=1e-4)


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("D = 16", "mean link.spans.dispersion_ps_nm_km"),
        ("Length_KM = 1", "mean link.spans.length_km? Keys are in lower case"),
        ("lenght_km = 1", "mean link.spans.length_km"),
        ("n_spans = 20", "mean link.spans.count = 20"),
        ("loss_db_per_km = 0.18", "rxdsp measures"),
        ("launch_dbm = 15", "rxdsp measures"),
        ("points = 4", "The keys here are length_km"),
        ("colour = 4", "The keys here are length_km"),
    ],
)
def test_a_suggestion_is_right_or_absent(tmp_path, line, said):
    assert said in (text := refusal(tmp_path, "gamma", f"{line}\ngamma")) and "simulation" not in text


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("100.0", "100 GBd", "Drop the unit"),
        ("0.1", "0,1", "roll_off = 0.1"),
        ("0.1", ".1", "roll_off = 0.1"),
        ("1.3", "1.3;", "gamma_per_w_km = 1.3"),
        ('"16qam"', "16qam", 'modulation = "16qam"'),
        ('"16qam"', "\u201c16qam\u201d", "straight quotes"),
        ('"decisions"', '"C:\\data\\a.mat"', "single quotes"),
        ("[signal]", "Link of Hall 3\n[signal]", "a title or a note with #"),
    ],
)
def test_a_bad_line_is_quoted_with_its_own_remedy(tmp_path, old, new, said):
    _, quoted, remedy = refusal(tmp_path, old, new).split("\n")
    assert new.split("\n")[0] in quoted and said in remedy


def test_a_count_stands_for_equal_spans_and_travels_as_them(tmp_path):
    counted = loaded(tmp_path, "gamma", "count = 20\ngamma")
    assert counted.link.spans == loaded(tmp_path).link.spans * 20
    assert parse_config(given_tables(counted)).link == counted.link


def test_a_mistake_in_every_span_is_told_once(tmp_path):
    span = TEXT[TEXT.index("[[link") :]
    assert len(refusal(tmp_path, span, span.replace("gamma_per_w_km", "gamma") * 20).split("\n")) == 1


@pytest.mark.parametrize(("count", "second"), [(1, "span 2"), (4, "span 5")])
def test_spans_are_numbered_as_in_the_results(tmp_path, count, second):
    more = f"= 1.3\ncount = {count}\n[[link.spans]]\nlength_km = 8e4\ndispersion_ps_nm_km = 17\ngamma_per_w_km = 1.3"
    assert refusal(tmp_path, "= 1.3", more).startswith(f"in {second}, link.spans.length_km: 80000 looks like metres")


NAMED = TEXT + '[route]\nname = "{}"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_utf8_is_read_with_or_without_a_mark(tmp_path, encoding, newline):
    (tmp_path / "link.toml").write_text(NAMED.format("Łódź"), encoding, newline=newline)
    assert load_config(tmp_path / "link.toml").route.name == "Łódź"


@pytest.mark.parametrize(
    ("name", "encoding", "said"),
    [
        ("Łódź", "cp1250", "line 12"),
        ("Köln", "cp1252", "line 12"),
        ("東京", "shift_jis", "line 12"),
        ("Łódź", "utf-16", "UTF-16"),
        ("Leeds", "utf-16-le", "UTF-16"),
        ("Leeds", "utf-16-be", "UTF-16"),
        ("Leeds", "utf-32", "UTF-32"),
    ],
)
def test_another_encoding_is_refused_and_never_guessed(tmp_path, name, encoding, said):
    (tmp_path / "link.toml").write_text(NAMED.format(name), encoding)
    with pytest.raises(ConfigError, match=rf"link\.toml is not UTF-8: .*{said}.* Save it as UTF-8"):
        load_config(tmp_path / "link.toml")
