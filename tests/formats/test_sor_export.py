"""The exported trace, read back by the package otdrparser and by our own reader."""

import numpy as np
import pytest

from rxdsp.formats.otdr.compare import load_traces
from tests.commands import call
from tests.dashboard.support import made_up_profile

otdrparser = pytest.importorskip("otdrparser")
SETTINGS = {"signal": {"carrier_thz": 193.4}, "route": {"name": "Z\xfcrich\0 ring", "sites": ["West", "B", "East"]}}


@pytest.mark.parametrize("cells", [25, 100, 1000])
def test_an_independent_reader_gets_the_powers_the_events_and_the_names(tmp_path, cells):
    profile = made_up_profile(8, 1.5, cells, settings=SETTINGS)
    profile.save(tmp_path, png=False)
    path = tmp_path / "link.sor"
    assert call("export", tmp_path, "--sor", path).returncode == 0
    with path.open("rb") as file:
        blocks = {block["name"]: block for block in otdrparser.parse(file)}
    distance_m, level_db = np.array(blocks["DataPts"]["data_points"]).T
    assert distance_m[-1] == pytest.approx(100_000, abs=250)
    expected_db = np.interp(distance_m / 1e3, profile.z_km, profile.power_dbm) - 10
    np.testing.assert_allclose(level_db, expected_db, atol=0.002)
    events = [(event["distance_of_travel"] / 1e3, event["splice_loss"]) for event in blocks["KeyEvents"]["events"]]
    np.testing.assert_allclose(events, [(50, -10), (70, 1.5), (100, 0)], atol=0.001)
    general = blocks["GenParams"]
    assert (general["wavelength"], general["location_a"], general["location_b"]) == (1550, "West", "East")
    assert "Not an OTDR" in general["comments"]
    assert len(load_traces([path])) == 1
