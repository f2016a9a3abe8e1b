"""Every kind of part reaches the picture, the report and the summary."""

from dataclasses import replace

from rxdsp.report.html import render
from rxdsp.report.link_map import icons
from tests.dashboard.support import made_up_profile, with_every_part


def test_neighbours_take_rows_of_their_own():
    found = {icon.kind: icon for icon in icons(with_every_part(made_up_profile(loss_db=1.0)))}
    assert found.keys() == {"span", "amplifier", "loss", "pump", "filter", "pdl", "echo"}
    assert len({found[kind].row for kind in ("amplifier", "pump", "filter", "pdl")}) == 4
    assert (found["echo"].z_km, found["echo"].label) == (80, "Echo -21 dB, where?")


def test_the_report_and_the_plot_show_them():
    profile = with_every_part(made_up_profile())
    page = render(profile, "Link", [], [])
    for text in ("1.50 ± 0.04 dB", "width 106.0 ± 1.0 GHz", "not placed: 60 to 100", "G.652", "9.0 ± 0.1", "18.50"):
        assert text in page
    labels = {text.get_text() for text in profile.plot().texts}
    assert {"PDL 1.5 dB", "106 GHz", "Raman 9.0 dB", "G.652"} <= labels


def test_no_label_holds_a_results_own_text():
    profile = with_every_part(made_up_profile())
    odd = replace(profile, spans=[span | {"fibre_type": "<b>"} for span in profile.spans], events=[{"kind": "<i>"}])
    assert [icon.kind for icon in icons(odd)] == ["pump"]
