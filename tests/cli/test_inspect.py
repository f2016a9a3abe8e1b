import json

import numpy as np

from tests.formats import writers
from tests.instruments.rig import rxdsp


def test_json_has_the_contracts_fields_and_no_nan(tmp_path):
    np.savez(tmp_path / "a.npz", first=np.array([np.nan, *range(20)]), second=np.arange(21.0), fs=1e11)
    assert "capture.channels" in rxdsp("inspect", tmp_path / "a.npz", status=2).stderr
    (channel,) = json.loads(rxdsp("inspect", tmp_path / "a.npz", "--json", "--set", "capture.channels=first").stdout)[
        "channels"
    ]
    expected = {
        "name": "first",
        "points": 21,
        "sample_interval_s": 1e-11,
        "first3_V": [None, 0, 1],
        "min_V": 0,
        "max_V": 19,
    }
    assert channel.items() >= expected.items()


def test_text_says_what_a_run_would_do(tmp_path):
    writers.keysight_bin(tmp_path, writers.codes_of(segments=2), kind=2)
    text = rxdsp("inspect", tmp_path / "shot.bin").stdout
    assert "2 segments" in text and "Channel 4" in text and "160" in text and "envelope" in text
