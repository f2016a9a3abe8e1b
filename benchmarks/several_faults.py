"""Pairs and triples of simulated faults on three spans, in every order. docs/incidents.md has the figures.

python -m benchmarks.several_faults [pairs] [triples] [--holds power gain half] [--seeds 1 2]
"""

import argparse
import sys
import tempfile
from collections import Counter
from itertools import combinations, permutations, product
from pathlib import Path

import numpy as np

from tests.monitor.stories import PASSED_SHARES, WatchedLink, ageing, figures, launch, loss, one_by_one

# Few, so that one fault is often as large as another, and could be taken for it passed on.
SIZES_DB = (1.5, 2.5)


def drawn_sets(size: int, most: int, rng: np.random.Generator) -> list[tuple]:
    """Sets of `size` from a loss, ageing, and a launch up and down in each span, with one change of each launch."""
    faults = []
    for span in (1, 2, 3):
        lost_db, aged_db, up_db, down_db = rng.choice(SIZES_DB, 4).tolist()
        faults += [loss(span, lost_db, rng.uniform(10, 25)), ageing(span, aged_db)]
        faults += [launch(span, up_db), launch(span, -down_db)]
    sets = [some for some in combinations(faults, size) if len({figures(fault)[:2] for fault in some}) == size]
    return [sets[k] for k in sorted(rng.permutation(len(sets))[:most])]


def stories_of(faults: tuple, rng: np.random.Generator) -> list[tuple]:
    """Each order of appearing and each of clearing: for a pair in all four ways, and for a triple matched by lot."""
    orders = list(permutations(faults))
    drawn = (orders[k] for k in rng.permutation(len(orders)))
    both = product(orders, orders) if len(faults) == 2 else zip(orders, drawn, strict=True)
    return [one_by_one(appearing, clearing) for appearing, clearing in both]


def sweep(size: int, most: int, holds: str, seed: int) -> bool:
    rng, verdicts, errors, kinds = np.random.default_rng([seed, size]), [], [], Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        link = WatchedLink(Path(folder), holds, f"simulation.seed={seed}")
        for story in (story for faults in drawn_sets(size, most, rng) for story in stories_of(faults, rng)):
            watched = link.told(story)
            verdicts.append(not watched.wrongs)
            errors += watched.errors
            kinds.update({wrong[0] for wrong in watched.wrongs})
            if watched.wrongs:
                print("WRONG", [list(map(figures, faults)) for faults in story], *watched.wrongs, sep="\n    ")
    errors_db, sigmas_db = np.abs(errors).T
    print(
        f"{size} faults, amplifiers: {holds}, seed {seed}: {sum(verdicts)} of {len(verdicts)} stories right",
        f"{dict(kinds)}; sizes off by {np.sqrt(np.mean((errors_db / sigmas_db) ** 2)):.2f} sigmas RMS,",
        f"and at most {max(errors_db / sigmas_db):.1f} sigmas or {max(errors_db):.2f} dB;",
        f"the widest sigma is {max(sigmas_db):.2f} dB",
        flush=True,
    )
    return all(verdicts)


def main() -> None:
    sizes = {"pairs": 2, "triples": 3}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="both if none is named")
    parser.add_argument("--holds", nargs="+", choices=PASSED_SHARES, default=["power", "gain"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    parser.add_argument("--pairs", type=int, default=63, help="drawn from the 63")
    parser.add_argument("--triples", type=int, default=10, help="drawn from the 190")
    args = parser.parse_args()
    runs = product(args.seeds, args.parts or sizes, args.holds)
    verdicts = [sweep(sizes[part], getattr(args, part), holds, seed) for seed, part, holds in runs]
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
