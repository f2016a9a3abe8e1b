"""A config far beyond any real link is refused at once."""

import pytest

from rxdsp.config import hints, load_config, parse_config
from rxdsp.errors import ConfigError
from rxdsp.ppe.model.fibre import Fibre
from rxdsp.ppe.model.stability import Spectrum, finest_step_km
from tests.formats.writers import SIGNAL

SPAN = {"length_km": 80, "dispersion_ps_nm_km": 17}


def config_of(*spans, **tables):
    return parse_config({"signal": SIGNAL, "link": {"spans": list(spans or [SPAN])}} | tables)


@pytest.mark.parametrize(
    "counts", [[1] * 1001, [1001], [1000] * 100, [10**18]], ids=["tables", "count", "both", "huge"]
)
def test_spans_are_limited_however_they_are_given(counts):
    with pytest.raises(ConfigError, match=f"there are {sum(counts):,} spans, and the most is 1,000"):
        config_of(*(SPAN | {"count": count} for count in counts))


def test_the_longest_link_is_taken_and_a_longer_one_is_not():
    assert len(config_of(SPAN | {"length_km": 100, "count": 1000}).link.spans) == 1000
    with pytest.raises(ConfigError, match="101,000 km, and the most is 100,000"):
        config_of(SPAN | {"length_km": 101, "count": 1000})


@pytest.mark.parametrize(
    "table, key, entry",
    [
        ("route", "landmarks", {"name": "Hut", "z_km": 1}),
        ("simulation", "losses", {"z_km": 1, "loss_db": 1}),
        ("simulation", "filters", {"z_km": 1, "width_ghz": 75}),
        ("simulation", "cuts", {}),
    ],
)
def test_other_lists_are_limited(table, key, entry):
    config_of(**{table: {key: [entry] * 5000}})
    with pytest.raises(ConfigError, match=f"{table}.{key}: it has 5,001 entries, and the most is 5,000"):
        config_of(**{table: {key: [entry] * 5001}})


@pytest.mark.parametrize("step_km", [1e-5, 1e-300])
def test_a_step_of_millions_of_cells_is_refused_with_the_config(step_km):
    with pytest.raises(ConfigError, match=r"step_km = .* the most is 2,500"):
        config_of(ppe={"step_km": step_km})


@pytest.mark.parametrize(
    "text, said",
    [("[[link.spans]]\nlength_km = 80\n" * 100_000, "at most 1,000 spans"), ("a=" + "[" * 9999, "deeply")],
    ids=["long", "deep"],
)
def test_a_huge_file_is_refused(tmp_path, text, said):
    (tmp_path / "link.toml").write_text(text)
    with pytest.raises(ConfigError, match=said):
        load_config(tmp_path / "link.toml")


def test_thousands_of_mistakes_take_no_more_advice_than_is_shown(monkeypatch):
    asked = []
    monkeypatch.setattr(hints, "for_unknown_key", lambda names, *_: asked.append(names) or "")
    with pytest.raises(ConfigError, match="And 1998 more"):
        config_of(*[{"lenght_km": 80}] * 2000, **{f"key_{number}": 1 for number in range(2000)})
    assert len(asked) == 4


def test_the_search_for_a_step_judges_no_cells_twice(monkeypatch):
    """On 1,000 spans each judgement takes seconds, and a hundred steps give one cell a span."""
    judged = []
    monkeypatch.setattr(Spectrum, "condition", lambda _, layout: judged.append(layout.cells_per_span) or 1e9)
    fibre = Fibre.from_link(config_of(SPAN | {"count": 1000}).link, 193.4)
    assert finest_step_km(fibre, Spectrum(64e9, 0.1, 1.0)) is None
    assert len(judged) == len(set(judged)) == 2
