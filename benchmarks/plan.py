"""What `rxdsp plan` forecasts, against what simulated runs achieve. docs/planning.md has the figures.

python -m benchmarks.plan [--draws 36] [--first 0] [--jobs 2]
"""

import math
import tempfile
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.draws import draw_options, each_draw
from benchmarks.mixed import measured
from benchmarks.paper.links import Tables
from rxdsp.config import parse_config
from rxdsp.planning import Plan
from rxdsp.sim.source import open_bench

CAPTURES = 4
# Each mode's formats, with the range of their SNR in dB.
MODES = {
    "pattern": {"qpsk": (8, 18), "16qam": (12, 22), "pcs64qam": (14, 24)},
    "blind": {"qpsk": (9.5, 15), "16qam": (16, 22)},
    "symbols": {"qpsk": (12, 18), "16qam": (17, 23)},
}


def link(draw: int) -> tuple[str, Tables]:
    """Two to four spans of standard fibre, in each mode by turns."""
    rng, mode = np.random.default_rng([27, draw]), list(MODES)[draw % len(MODES)]
    modulation, baud_gbd = str(rng.choice(list(MODES[mode]))), float(rng.choice([64, 96, 128]))
    lengths_km = rng.integers(45, 85, rng.integers(2, 5)).tolist()
    signal = {"baud_gbd": baud_gbd, "roll_off": 0.1, "carrier_thz": 193.4, "modulation": modulation}
    bench = {"seed": draw, "captures": CAPTURES, "linewidth_hz": 5e4, "offset_ghz": 0.4}
    bench |= {"launch_dbm": rng.uniform(2, 8), "snr_db": rng.uniform(*MODES[mode][modulation])}
    bench |= {"samples": 65536 if mode == "symbols" else 300_000, "pattern_symbols": 16384}
    return mode, {
        "signal": signal | {"reference": "sent.npy"},
        "capture": {"kind": "symbols"} if mode == "symbols" else {},
        "link": {"spans": [{"length_km": km, "dispersion_ps_nm_km": 17.0, "gamma_per_w_km": 1.3} for km in lengths_km]},
        "ppe": {"step_km": round(rng.uniform(4, 7) if mode == "symbols" or baud_gbd < 70 else rng.uniform(2, 5), 1)},
        "simulation": bench,
    }


def score(draw: int) -> tuple[str, list[float], bool | None]:
    """The mode; the captures that a run took over those forecast; and whether a loss was listed when it should be.

    A run on the healthy link states the smallest loss that it would find at each place. The plan is asked for that
    loss. A second run has a loss of the size that the plan promises for CAPTURES, at a random place.
    """
    (mode, tables), rng = link(draw), np.random.default_rng([28, draw])
    told, bench = ["signal.reference='decisions'"] * (mode == "blind"), tables["simulation"]
    healthy = measured(tables, told)[0]
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        open_bench(parse_config(tables, Path(folder)))  # draws the pattern
        plan = Plan(parse_config(tables, Path(folder), told))
        forecast = plan.forecast(bench["launch_dbm"], bench["snr_db"])[0]
    seen_db = np.interp(forecast.places_km, healthy.z_km, healthy.detectable_loss_db)
    usable = np.flatnonzero((seen_db > 0.06) & (seen_db < 3))
    ratios = [CAPTURES / forecast.captures(seen_db[k])[k] for k in usable]
    promised_db = forecast.loss_db(CAPTURES)
    if not (places := np.flatnonzero(promised_db < 3)).size:
        return mode, ratios, None
    z_km, loss_db = forecast.places_km[k := rng.choice(places)], promised_db[k]
    bench = bench | {"seed": 1000 + draw, "losses": [{"z_km": z_km, "loss_db": loss_db}]}
    faulty = measured(tables | {"simulation": bench}, told)[0]
    is_found = any(
        event["kind"] == "loss" and abs(event["z_km"] - z_km) < max(2 * faulty.step_km, 4 * event["z_sigma_km"])
        for event in faulty.events
    )
    spread = " to ".join(f"{ratio:.2f}" for ratio in np.percentile(ratios or [math.nan], [0, 50, 100]))
    print(
        draw, mode, tables["signal"]["modulation"], spread, f"| {loss_db:.2f} dB at {z_km:.0f} km", is_found, flush=True
    )
    return mode, ratios, is_found


def main() -> None:
    rows = each_draw(score, draw_options(__doc__, 36).parse_args())
    for mode in MODES:
        own = [ratios for name, ratios, _ in rows if name == mode and ratios]
        medians, all_ratios = [np.median(ratios) for ratios in own], np.concatenate(own)
        found = [is_found for name, _, is_found in rows if name == mode and is_found is not None]
        print(
            f"{mode}: captures taken over forecast {min(medians):.2f} to {max(medians):.2f} in the medians of "
            f"{len(own)} links, and within 1.5 at {np.mean(abs(np.log(all_ratios)) < math.log(1.5)):.0%} of their "
            f"places; {sum(found)} of {len(found)} promised losses listed"
        )


if __name__ == "__main__":
    main()
