"""Healthy simulated links that mix the effects of deployed links and worn benches. docs/accuracy.md has the figures.

python -m benchmarks.mixed [--draws 100] [--first 0] [--jobs 2]
"""

import tempfile
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import rxdsp
from benchmarks.draws import draw_options, each_draw
from benchmarks.paper.links import Tables
from rxdsp.config import parse_config
from rxdsp.profile import Profile
from rxdsp.sim.source import simulate
from rxdsp.sim.truth import Truth

D_PS_NM_KM = 16.8
STEPS_KM = {32: None, 48: None, 64: 4.0, 96: 2.0, 128: 2.0}
CHANCES = {
    "pmd": 0.4,
    "pdl": 0.4,
    "filters": 0.3,
    "echo": 0.25,
    "pumps": 0.3,
    "roll-off": 0.35,
    "worn": 0.3,
    "subcarriers": 0.2,
    "copy": 0.15,
    "patch": 0.25,
    "datasheet": 0.3,
}


def _effect(name: str, rng: np.random.Generator, baud_gbd: float, ends_km: np.ndarray) -> Tables:
    """The keys of [simulation] for one effect, of a random size and place."""
    between = rng.uniform
    slots = [
        {"z_km": z_km, "width_ghz": baud_gbd * between(1.15, 1.4), "offset_ghz": baud_gbd * between(-0.05, 0.05)}
        for z_km in ends_km[:-1]
    ]
    worn = {
        "bits": int(rng.integers(5, 8)),
        "samples_per_symbol": between(1.3, 2.5),
        "compression": between(0, 0.015),
        "ripple": between(0, 0.05),
        "ripple_ps": between(3e3, 8e3) / baud_gbd,
        "leak_db": between(-35, -25),
        "gain_db": rng.normal(0, 0.2, 2).tolist(),
    }
    return {
        "pmd": {"pmd_ps_sqrt_km": between(0.05, 0.3)},
        "pdl": {
            "pdl": [{"z_km": z_km, "pdl_db": between(0.5, 2)} for z_km in (between(0, ends_km[0] - 15), ends_km[0])][
                rng.integers(2) :
            ]
        },
        "filters": {"filters": [slot | {"edge_ghz": 0.15 * baud_gbd} for slot in slots]},
        "echo": {
            "echoes": [{"z_km": between(0, ends_km[-1]), "level_db": between(-30, -20), "delay_ns": between(3, 50)}]
        },
        "pumps": {"raman_gain_db": (between(5, 10, len(ends_km)) * (rng.random(len(ends_km)) < 0.7)).tolist()},
        "roll-off": {"transmitter": {str(rng.choice(["tilt_db", "droop_db"])): between(1, 6)}},
        "worn": {"transmitter": worn, "wander_mhz": 1.0, "scope": {"interleave_error": 0.01, "wander_ppm": 0.5}},
        "subcarriers": {"subcarriers": 4},
        "copy": {"pattern_delay_symbols": int(rng.integers(60, 200))},
        "patch": {"lead_ps_nm": between(0.005, 0.025) * D_PS_NM_KM * ends_km[-1]},
        "datasheet": {"dispersion_scale": between(0.985, 1.015)},
    }[name]


def mixture(draw: int, chances: dict[str, float] = CHANCES) -> tuple[Tables, list[str]]:
    """A config's tables, and the names of the effects in them."""
    rng = np.random.default_rng([5, draw])
    baud_gbd = int(rng.choice(list(STEPS_KM)))
    count, launch_dbm = (
        (rng.integers(3, 6), rng.uniform(5, 8)) if baud_gbd < 40 else (rng.integers(2, 4), rng.uniform(8, 11))
    )
    lengths_km = rng.uniform(45, 75, count).round(1)
    names = [name for name, chance in chances.items() if rng.random() < chance]
    names = [name for name in names if name != "copy" or "subcarriers" not in names]
    bench = {
        "seed": draw,
        "captures": 3,
        "samples": 400_000,
        "pattern_symbols": 8192,
        "launch_dbm": (launch_dbm + rng.uniform(-1, 1, count)).tolist(),
        "loss_db_per_km": rng.uniform(0.18, 0.22, count).tolist(),
        "snr_db": 20.0,
        "linewidth_hz": 2e4,
        "offset_ghz": 0.4,
        "transmitter": {},
        "scope": {"bits": 8, "clock_ppm": 3.0},
    }
    for name in names:
        for key, value in _effect(name, rng, baud_gbd, np.cumsum(lengths_km)).items():
            bench[key] = bench[key] | value if isinstance(value, dict) else value
    modulation = str(rng.choice(["qpsk", "16qam", "pcs64qam"]))
    signal = {
        "baud_gbd": baud_gbd,
        "roll_off": 0.1,
        "carrier_thz": 193.4,
        "modulation": modulation,
        "reference": "sent.npy",
    }
    return {
        "signal": signal | ({"reference_rate_gsps": 2 * baud_gbd} if "subcarriers" in names else {}),
        "link": {
            "spans": [{"length_km": km, "dispersion_ps_nm_km": D_PS_NM_KM, "gamma_per_w_km": 1.3} for km in lengths_km]
        },
        "ppe": {"step_km": STEPS_KM[baud_gbd]} if STEPS_KM[baud_gbd] else {},
        "simulation": bench,
    }, names


def measured(tables: Tables) -> tuple[Profile, Truth]:
    """The estimator's config has no [simulation]."""
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        simulated = simulate(parse_config(tables, Path(folder)))
        config = parse_config(tables | {"simulation": None}, Path(folder))
        return rxdsp.estimate(config, simulated.captures), simulated.truth


def score(draw: int) -> dict[str, float]:
    """Of the cells more than a step from every span end. One with no power counts as 10 sigmas off."""
    tables, names = mixture(draw)
    profile, truth = measured(tables)
    ends_km = np.cumsum([0, *(span["length_km"] for span in tables["link"]["spans"])])
    scored = np.min(abs(profile.z_km[:, None] - ends_km), axis=1) > profile.step_km
    error_db = (profile.power_dbm - truth.power_dbm(profile.z_km))[scored]
    launches = zip(profile.spans, tables["simulation"]["launch_dbm"], strict=False)
    result = {
        "rms_db": float(np.sqrt(np.nanmean(error_db**2))),
        "error_over_sigma": float(np.sqrt(np.mean(np.nan_to_num(error_db / profile.sigma_db[scored], nan=10) ** 2))),
        "worst_pull": max(abs(span["launch_dbm"] - dbm) / span["launch_sigma_db"] for span, dbm in launches),
        "false_losses": sum(event["kind"] == "loss" for event in profile.events),
        "false_others": sum(event["kind"] == "gain" for event in profile.events)
        + len(profile.spans)
        - len(ends_km)
        + 1,
        "warnings": len(profile.warnings),
    }
    link = f"{tables['signal']['baud_gbd']} GBd, {len(ends_km) - 1} spans, {' '.join(names)}"
    print(draw, *(f"{key}={value:.3g}" for key, value in result.items()), f"| {link}", flush=True)
    return result


def main() -> None:
    rows = each_draw(score, draw_options(__doc__, 100).parse_args())
    table = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    ratios = table["error_over_sigma"]
    print(f"Of {len(rows)} draws:", *(f"{np.count_nonzero(table[key])} with {key}," for key in list(table)[3:]))
    print(f"error/sigma: {np.sum(ratios < 0.7)} below 0.7 and {np.sum(ratios > 1.4)} above 1.4")
    print(f"  from {ratios.min():.2f} to {ratios.max():.2f}, at a median RMS of {np.median(table['rms_db']):.3f} dB")
    print(f"a launch power over 4 sigmas off: {np.sum(table['worst_pull'] > 4)}")


if __name__ == "__main__":
    main()
