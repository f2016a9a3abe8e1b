"""Simulated links that mix the effects of deployed links and worn benches. docs/accuracy.md has the figures.

python -m benchmarks.mixed [--draws 100] [--first 0] [--jobs 2]
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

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
# What strains the model. These come on top, and only in this benchmark.
UNUSUAL_CHANCES = {"dcf": 0.15, "forward": 0.2, "drift": 0.4, "clipping": 0.2, "loss": 0.5, "coarse": 0.3}
DCF = {"dispersion_ps_nm_km": -100.0, "gamma_per_w_km": 5.5}
# A reported loss or part is the true one if it lies this near, or within a step or four of its sigmas.
LOSS_WITHIN_KM, PART_WITHIN_KM = 3.0, 10.0
MIN_SCORED_CELLS = 10
PARTS = {"pdl": "pdl", "filter": "filters", "echo": "echoes"}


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


def _with_dcf(tables: Tables, rng: np.random.Generator) -> None:
    """Compensate 30 to 80 % of the first span behind it. All that lies further on moves back by that fibre's length."""
    spans, bench = tables["link"]["spans"], tables["simulation"]
    first_km = spans[0]["length_km"]
    length_km = round(rng.uniform(0.3, 0.8) * first_km * D_PS_NM_KM / -DCF["dispersion_ps_nm_km"], 1)
    spans.insert(1, DCF | {"length_km": length_km})
    for key, value in (("launch_dbm", rng.uniform(-3, 1)), ("loss_db_per_km", 0.5), ("raman_gain_db", 0.0)):
        if key in bench:
            bench[key].insert(1, value)
    for part in (part for key in PARTS.values() for part in bench.get(key, ())):
        part["z_km"] += length_km * (part["z_km"] > first_km)


def unusual_mixture(draw: int) -> tuple[Tables, list[str]]:
    """As `mixture`, with some of UNUSUAL_CHANCES. A coarse step cuts the spans into three to six cells."""
    (tables, usual), rng = mixture(draw), np.random.default_rng([6, draw])
    names = [name for name, chance in UNUSUAL_CHANCES.items() if rng.random() < chance]
    spans, bench = tables["link"]["spans"], tables["simulation"]
    if "dcf" in names:
        _with_dcf(tables, rng)
    lengths_km = np.array([span["length_km"] for span in spans])
    is_line = np.array([span["dispersion_ps_nm_km"] > 0 for span in spans])
    if "forward" in names:
        gains_db = rng.uniform(5, 10, len(spans)) * (rng.random(len(spans)) < 0.7) * is_line
        bench |= {
            "forward_raman_gain_db": gains_db.tolist(),
            "launch_dbm": (bench["launch_dbm"] - gains_db / 2).tolist(),
        }
    if "drift" in names:
        bench |= {"pmd_drifts": "pmd" in usual, "pdl": [part | {"drifts": True} for part in bench.get("pdl", ())]}
    if "clipping" in names:
        bench["scope"] |= {"range_rms": rng.uniform(2.5, 3.0)}
    if "loss" in names:
        span = rng.choice(np.flatnonzero(is_line))
        z_km = lengths_km[:span].sum() + rng.uniform(3, lengths_km[span] - 3)
        bench["losses"] = [{"z_km": z_km, "loss_db": rng.uniform(0.8, 3)}]
    if "coarse" in names:
        tables["ppe"] = {"step_km": round(lengths_km[is_line].mean() / rng.uniform(3, 6), 1)}
    return tables, usual + names


def measured(tables: Tables, told: Sequence[str] = ()) -> tuple[Profile, Truth]:
    """The estimator's config has no [simulation], and has the overrides `told`."""
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        simulated = simulate(parse_config(tables, Path(folder)))
        config = parse_config(tables | {"simulation": None}, Path(folder), told)
        return rxdsp.estimate(config, simulated.captures), simulated.truth


def _is_near(event: dict[str, Any], true: dict[str, Any], within_km: float) -> bool:
    return event["z_km"] is None or abs(event["z_km"] - true["z_km"]) <= max(within_km, 4 * event["z_sigma_km"])


def _false_count(profile: Profile, tables: Tables) -> int:
    """Of the events, parts, spans and pumps that are not there. A true one accounts for one only."""
    bench, spans = tables["simulation"], len(tables["link"]["spans"])
    count = len(profile.spans) - spans + sum(event["kind"] == "gain" for event in profile.events)
    for kind, key in (PARTS | {"loss": "losses"}).items():
        events = [event for event in profile.events if event["kind"] == kind]
        within_km = max(LOSS_WITHIN_KM if kind == "loss" else PART_WITHIN_KM, profile.step_km)
        for true in bench.get(key, ()):
            if near := [event for event in events if _is_near(event, true, within_km)]:
                events.remove(min(near, key=lambda event: abs((event["z_km"] or np.inf) - true["z_km"])))
        count += len(events)
    for key in ("raman_gain_db", "forward_raman_gain_db") if len(profile.spans) == spans else ():
        count += sum(
            bool(row[key]) and not db for row, db in zip(profile.spans, bench.get(key, [0] * spans), strict=True)
        )
    return count


def _pulls(profile: Profile, truth: Truth) -> list[float]:
    """The error over its sigma of each launch, span loss and lumped loss that has a figure."""
    figures = []
    for span in {part.span for part in truth.stretches}:
        first, *_, last = 2 * [part for part in truth.stretches if part.span == span]
        row = min(profile.spans, key=lambda row: abs(row["start_km"] - first.start_km))
        figures.append((row["launch_dbm"], row["launch_sigma_db"], first.start_dbm))
        figures.append((row["total_loss_db"], row["total_loss_sigma_db"], first.start_dbm - last.end_dbm))
    for z_km, loss_db in truth.losses:
        events = [event for event in profile.events if event["kind"] == "loss"]
        near = [event for event in events if _is_near(event, {"z_km": z_km}, max(LOSS_WITHIN_KM, profile.step_km))]
        figures += [(event["loss_db"], event["loss_sigma_db"], loss_db) for event in near[:1]]
    return [abs(value - true) / sigma for value, sigma, true in figures if value is not None]


def score(draw: int) -> dict[str, float]:
    """Cells count if they are not tied, and over a step from every span end and loss. One with no power is 10 off."""
    tables, names = unusual_mixture(draw)
    profile, truth = measured(tables)
    lengths_km = [span["length_km"] for span in tables["link"]["spans"]]
    edges_km = np.r_[np.cumsum([0, *lengths_km]), [z_km for z_km, _ in truth.losses]]
    scored = (np.min(abs(profile.z_km[:, None] - edges_km), axis=1) > profile.step_km) & np.isfinite(profile.power_mw)
    error_db = (profile.power_dbm - truth.power_dbm(profile.z_km))[scored]
    pulls = np.nan_to_num(error_db / profile.sigma_db[scored], nan=10)
    result = {
        "rms_db": float(np.sqrt(np.nanmean(error_db**2))) if scored.any() else np.nan,
        "error_over_sigma": float(np.sqrt(np.mean(pulls**2))) if scored.sum() >= MIN_SCORED_CELLS else np.nan,
        "worst_pull": max(_pulls(profile, truth), default=0.0),
        "false": _false_count(profile, tables),
        "incidents": len(profile.incidents),
        "losses": len(truth.losses),
        "listed_losses": sum(event["kind"] == "loss" for event in profile.events),
        "null_figures": sum(span[key] is None for span in profile.spans for key in ("launch_dbm", "total_loss_db")),
        "warnings": len(profile.warnings),
    }
    link = f"{tables['signal']['baud_gbd']} GBd, {len(lengths_km)} spans, {' '.join(names)}"
    print(draw, *(f"{key}={value:.3g}" for key, value in result.items()), f"| {link}", flush=True)
    return result


def main() -> None:
    rows = each_draw(score, draw_options(__doc__, 100).parse_args())
    table = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    ratios = table["error_over_sigma"][np.isfinite(table["error_over_sigma"])]
    print(f"Of {len(rows)} draws:", *(f"{np.count_nonzero(table[key])} with {key}," for key in list(table)[3:]))
    print(f"error/sigma of {len(ratios)}: {np.sum(ratios < 0.7)} below 0.7 and {np.sum(ratios > 1.4)} above 1.4")
    print(f"  from {ratios.min():.2f} to {ratios.max():.2f}, at a median RMS of {np.nanmedian(table['rms_db']):.3f} dB")
    worst = table["worst_pull"]
    print(f"a launch, span loss or loss over 4 sigmas off: {np.sum(worst > 4)}, at most {worst.max():.1f}")


if __name__ == "__main__":
    main()
