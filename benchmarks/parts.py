"""Parts on the mixed links of mixed.py, with PDL that drifts on every other one. docs/parts.md has the figures.

python -m benchmarks.parts [--none] [--draws 100] [--first 0] [--jobs 2]
"""

from collections import Counter, defaultdict
from functools import partial

import numpy as np

from benchmarks.draws import draw_options, each_draw
from benchmarks.mixed import CHANCES, measured, mixture

TABLES = {"pdl": "pdl", "filter": "filters", "echo": "echoes"}
FIELDS = {"pdl": ("pdl_db",), "filter": ("width_ghz", "offset_ghz"), "echo": ("level_db", "delay_ns")}
MATCH_KM = 10.0
# The simulator's slot is 6 dB down at its width, and 3 dB down this many of its `edge_ghz` further in.
NARROWER_EDGES = 0.4629


def _true_parts(bench: dict, kind: str) -> list[dict]:
    parts = bench.get(TABLES[kind], [])
    return [
        p | {"width_ghz": p["width_ghz"] - NARROWER_EDGES * p["edge_ghz"]} if kind == "filter" else p for p in parts
    ]


def _error(true: dict, event: dict, field: str) -> tuple[float, float]:
    """And its sigma."""
    name, unit = field.rsplit("_", 1)
    return event[field] - true[field], event[f"{name}_sigma_{unit}"]


def score(draw: int, none: bool) -> tuple[Counter, dict[str, list]]:
    """Counts of what was found, missed and invented; and each figure's errors with their sigmas."""
    without = dict.fromkeys(("pdl", "filters", "echo", "pumps"), 0.0) if none else {}
    tables, names = mixture(draw, CHANCES | without)
    bench, counts, errors = tables["simulation"], Counter(), defaultdict(list)
    bench["pdl"] = [element | {"drifts": draw % 2 == 1} for element in bench.get("pdl", [])]
    profile = measured(tables)[0]
    for kind in TABLES:
        events = [event for event in profile.events if event["kind"] == kind]
        for true in _true_parts(bench, kind):
            near = [e for e in events if e["z_km"] is not None and abs(e["z_km"] - true["z_km"]) < MATCH_KM]
            event = next(iter(near + [e for e in events if e["z_km"] is None]), None)
            counts[f"{kind} {'placed' if near else 'unplaced' if event else 'missed'}"] += 1
            events = [other for other in events if other is not event]
            for field in ("z_km", *FIELDS[kind]) if near else ():
                errors[f"{kind} {field}"].append(_error(true, event, field))
        counts[f"{kind} false"] += len(events)
    for span, gain_db in zip(profile.spans, bench.get("raman_gain_db", [0] * len(profile.spans)), strict=False):
        if gain_db or span["raman_gain_db"]:
            counts[f"pump {'false' if not gain_db else 'placed' if span['raman_gain_db'] else 'missed'}"] += 1
        if gain_db and span["raman_gain_db"]:
            errors["pump gain_db"].append((span["raman_gain_db"] - gain_db, span["raman_sigma_db"]))
    counts["draws with a false part"] = int(any(count for key, count in counts.items() if "false" in key))
    worst = {key: "{:+.3g}({:.2g})".format(*max(rows, key=lambda row: abs(row[0]))) for key, rows in errors.items()}
    print(draw, f"{tables['signal']['baud_gbd']} GBd", *names, dict(+counts), worst, flush=True)
    return counts, errors


def main() -> None:
    parser = draw_options(__doc__, 100)
    parser.add_argument("--none", action="store_true", help="Only links with no PDL, filter, echo or pump.")
    options = parser.parse_args()
    results = each_draw(partial(score, none=options.none), options)
    print(f"Of {len(results)} draws:", dict(sorted(sum((counts for counts, _ in results), Counter()).items())))
    for key in sorted({key for _, errors in results for key in errors}):
        error, sigma = np.array([row for _, errors in results for row in errors.get(key, [])]).T
        print(
            f"{key}: median {np.median(abs(error)):.2g}, 9 in 10 within {np.quantile(abs(error), 0.9):.2g}, "
            f"worst {abs(error).max():.2g}, error/sigma {np.sqrt(np.mean((error / sigma) ** 2)):.2f}"
        )


if __name__ == "__main__":
    main()
