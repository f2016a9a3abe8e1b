"""Several channels of one link, joined into a map."""

import json
from dataclasses import replace

import numpy as np
import pytest

from rxdsp.errors import RxdspError
from rxdsp.link import C_NM_THZ
from rxdsp.report.channels import join_channels, tilt
from tests.commands import call
from tests.links import measure

# From 1530 to 1565 nm: at the transmitter, in the first span, in the amplifier, and in the second span.
TILTS_DB = 0.4, 0.9, -2.0, -0.6


def channel(folder, wavelength_nm):
    launch, first, amplifier, second = np.array(TILTS_DB) * (wavelength_nm - 1547.5) / 35
    dispersion = 17 + 0.058 * (wavelength_nm - 1550)
    return measure(
        folder,
        f"signal.carrier_thz={C_NM_THZ / wavelength_nm}",
        *(f"link.spans.{k}.dispersion_ps_nm_km={dispersion}" for k in (0, 1)),
        f"simulation.launch_dbm=[{11 + launch}, {11 + launch + first + amplifier}]",
        f"simulation.loss_db_per_km=[{0.2 - first / 44}, {0.2 - second / 40}]",
        f"simulation.seed={round(wavelength_nm)}",
        "simulation.step_km=0.5",
    )[0]


@pytest.fixture(scope="module")
def profiles(tmp_path_factory):
    return [channel(tmp_path_factory.mktemp("channel"), nm) for nm in (1565, 1530, 1544)]


def test_the_map_has_each_tilt(profiles, tmp_path):
    for number, profile in enumerate(profiles):
        profile.save(tmp_path / str(number), png=False)
    done = call("map", *(tmp_path / str(number) for number in range(3)), "--out", tmp_path / "map")
    found = json.loads((tmp_path / "map/map.json").read_text())
    (first, second), (amplifier,) = found["spans"], found["amplifiers"]
    tilts_db = first["launch_tilt_db"], first["tilt_db"], amplifier["tilt_db"], second["tilt_db"]
    assert tilts_db == pytest.approx(TILTS_DB, abs=0.2)
    assert found["wavelength_nm"] == pytest.approx([1530, 1544, 1565])
    assert found["power_dbm"][2] == pytest.approx(profiles[0].power_dbm)
    table = np.genfromtxt(tmp_path / "map/map.csv", delimiter=",", skip_header=1)
    assert pytest.approx(np.array(found["power_dbm"]), abs=1e-4) == table[:, 1:].T
    assert (tmp_path / "map/map.png").read_bytes().startswith(b"\x89PNG")
    assert "same gamma" in done.stdout


def test_runs_that_make_no_map_are_refused(profiles):
    for other, cause in (
        (profiles[0], "two or more wavelengths"),
        (replace(profiles[1], spans=profiles[1].spans[:1]), "spans of b end at 44 km, and those of a at 44, 84"),
        (replace(profiles[1], spans=[]), "b has no fitted spans"),
    ):
        with pytest.raises(RxdspError, match=cause):
            join_channels([profiles[0], other], ["a", "b"])


def test_a_channel_off_the_line_shows_as_ripple():
    found = tilt(np.array([1530.0, 1540, 1550]), [0, 1.1, 1], [0.01] * 3)
    assert (found["tilt_db"], found["ripple_db"]) == pytest.approx((1, 0.4))
