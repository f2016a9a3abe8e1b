"""`change_db` compares like with like, however far the live profile has been refined."""

import numpy as np
import pytest

from rxdsp.config.simulation import Loss
from rxdsp.monitor.averager import Averager
from rxdsp.sim.source import open_bench
from tests.links import config_in, live_profile, through_stages

# So much power that first order is off by far more than the noise.
HOT = ("simulation.losses=[]", "simulation.pattern_symbols=4096", "simulation.launch_dbm=14", "simulation.snr_db=28")


def typical_change_db(profile, before_km=np.inf):
    return np.nanmedian(abs(profile.change_db[profile.z_km < before_km]))


@pytest.mark.parametrize("seed", [1, 2])
def test_fibre_that_is_as_in_the_baseline_shows_no_change_at_any_stage_of_refinement(tmp_path, seed):
    config = config_in(tmp_path, *HOT, f"simulation.seed={seed}")
    bench, averager = open_bench(config), Averager(config)

    def fresh_after(numbers, *faults):
        for number in numbers:
            averager.add(through_stages(config, bench.capture(number, faults=faults)))
        return averager.analyse(averager.snapshot(), final=False)

    for number in range(3):
        averager.add(through_stages(config, bench.capture(number)))
    averager.set_baseline()
    first, second, refined = fresh_after([3, 4]), fresh_after([5]), live_profile(averager)
    strayed = fresh_after([6, 7], Loss(z_km=60, loss_db=2))
    assert [profile.refined for profile in (first, second, refined, strayed)] == [False, False, True, False]
    assert max(map(typical_change_db, (first, second, refined))) < 0.05
    assert typical_change_db(strayed, before_km=40) < 0.05
