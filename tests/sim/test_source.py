"""The simulator as a source and as files."""

import itertools
import json
import threading

import numpy as np
import pytest

from rxdsp.config import load_config
from rxdsp.errors import ConfigError
from rxdsp.sim.export import EXAMPLE, export
from rxdsp.sim.source import simulate
from rxdsp.sources.choose import open_source
from rxdsp.sources.simulated import SimulatedSource


def small(folder, *overrides):
    usual = ["simulation.captures=3", "simulation.samples=4000", "simulation.pattern_symbols=512"]
    return load_config(EXAMPLE, [f"signal.reference='{folder / 'sent.npy'}'", *usual, *overrides])


def samples_of(source, count=None):
    return [shot.load().samples for shot in itertools.islice(source.shots(threading.Event()), count)]


def test_a_source_saves_a_missing_pattern_and_repeats_its_shots(tmp_path):
    first = samples_of(SimulatedSource(small(tmp_path)))
    endless = SimulatedSource(small(tmp_path, "simulation.captures=0"))
    assert np.load(tmp_path / "sent.npy").shape == (2, 512)
    assert len(first) == 3 and not np.array_equal(first[0], first[1])
    assert endless.total is None and np.array_equal(samples_of(endless, 5)[:3], first)


def test_an_existing_pattern_is_sent_and_left_alone(tmp_path):
    mine = np.exp(0.5j * np.pi * np.random.default_rng(0).integers(4, size=(2, 300)))
    np.save(tmp_path / "sent.npy", mine)
    assert simulate(small(tmp_path)).pattern == pytest.approx(mine, abs=1e-6)
    assert np.array_equal(np.load(tmp_path / "sent.npy"), mine)


def test_saved_files_give_the_same_captures_and_a_config_without_the_truth(tmp_path):
    config, out = small(tmp_path, "simulation.losses.0.appears_after=2"), tmp_path / "out"
    assert len(list(export(config, out))) == 3 and not (tmp_path / "sent.npy").exists()
    saved, simulated = load_config(out / "config.toml"), simulate(config)
    assert saved.simulation is None and saved.link == config.link and saved.capture.sample_rate_gsps == 160
    assert np.array_equal(np.load(saved.signal.reference), simulated.pattern)
    assert np.array_equal(samples_of(open_source(saved)), [capture.samples for capture in simulated.captures])
    healthy, bent = json.loads((out / "truth.json").read_text())["states"]
    assert (healthy["after_captures"], bent["after_captures"]) == (0, 2)
    assert np.interp([71, 73], bent["z_km"], bent["power_dbm"]) == pytest.approx([5.8, 3.9])
    with pytest.raises(ConfigError, match="already holds"):
        list(export(config, out))
