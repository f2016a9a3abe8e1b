"""Links of random fibre types, with no dispersion in the config. docs/fibres.md has the figures.

python -m benchmarks.fibres [--draws 40] [--first 0] [--jobs 2]
"""

import tempfile
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import rxdsp
from benchmarks.draws import draw_options, each_draw
from benchmarks.mixed import mixture
from rxdsp.api import drafted_spans
from rxdsp.config import parse_config
from rxdsp.sim.source import simulate

# The ranges of dispersion and loss that are drawn, and gamma.
FIBRES = {
    "G.652": ((16.0, 17.8), (0.18, 0.22), 1.3),
    "G.654": ((19.8, 22.0), (0.155, 0.18), 0.8),
    "G.655": ((3.5, 7.5), (0.2, 0.23), 1.5),
}
MIN_BAUD_GBD = 64


def score(draw: int) -> dict[str, list] | None:
    """Each span's errors, with its length given and with only the link's. None for a draw at a low symbol rate."""
    tables, rng = (
        mixture(draw, {"pmd": 0.3, "worn": 0.3, "roll-off": 0.3})[0] | {"ppe": {}},
        np.random.default_rng([6, draw]),
    )
    if tables["signal"]["baud_gbd"] < MIN_BAUD_GBD:
        return None
    lengths_km = [span["length_km"] for span in tables["link"]["spans"]]
    kinds = rng.choice(list(FIBRES), len(lengths_km), p=[0.5, 0.25, 0.25])
    true = [rng.uniform(*FIBRES[kind][0]) for kind in kinds]
    spans = [{"length_km": km, "gamma_per_w_km": FIBRES[kind][2]} for km, kind in zip(lengths_km, kinds, strict=True)]
    tables["link"] = {"spans": [span | {"dispersion_ps_nm_km": value} for span, value in zip(spans, true, strict=True)]}
    tables["simulation"]["loss_db_per_km"] = [rng.uniform(*FIBRES[kind][1]) for kind in kinds]
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        captures = simulate(parse_config(tables, Path(folder))).captures
        config = parse_config(tables | {"simulation": None, "link": {"spans": spans}}, Path(folder))
        profile = rxdsp.estimate(config, captures)
        drafts = drafted_spans(config, sum(lengths_km), captures, len(captures))
    is_whole = len(profile.spans) == len(drafts) == len(spans)
    found = {
        "error": [span["dispersion_ps_nm_km"] - value for span, value in zip(profile.spans, true, strict=False)],
        "sigma": [span["dispersion_sigma_ps_nm_km"] for span in profile.spans[: len(true)]],
        "named": [span["fibre_type"] == kind for span, kind in zip(profile.spans, kinds, strict=False)],
        "false": [any(event["kind"] != "amplifier" for event in profile.events)],
        "whole": [is_whole],
        "length": [draft.length_km / km - 1 for draft, km in zip(drafts, lengths_km, strict=False)] * is_whole,
        "drafted": [draft.kind.name == kind for draft, kind in zip(drafts, kinds, strict=False)] * is_whole,
    }
    print(
        draw,
        tables["signal"]["baud_gbd"],
        *kinds,
        *(f"{key}={np.round(np.array(row, float), 3)}" for key, row in found.items()),
        flush=True,
    )
    return found


def main() -> None:
    rows = list(filter(None, each_draw(score, draw_options(__doc__, 40).parse_args())))
    table = {key: np.concatenate([row[key] for row in rows]) for key in rows[0]}
    error, length = abs(table["error"]), abs(table["length"])
    print(f"{len(rows)} links, {table['false'].sum()} with a false event")
    print(f"{len(error)} spans, {table['named'].sum()} named right")
    print(f"ps/(nm km): median {np.median(error):.3f}, worst {error.max():.3f}, {np.sum(error > 0.2)} over 0.2")
    print(f"  error/sigma {np.sqrt(np.mean((error / table['sigma']) ** 2)):.2f}")
    print(f"Drafts: {table['whole'].sum()} links with the right number of spans")
    print(f"  {table['drafted'].sum():.0f} of their {len(length)} spans named right")
    print(f"  lengths off by {np.median(length):.1%} in the median, and {length.max():.1%} at worst")


if __name__ == "__main__":
    main()
