"""The options that all benchmarks of random links share."""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any


def draw_options(description: str | None, draws: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--draws", type=int, default=draws)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    return parser


def each_draw(score: Callable[[int], Any], options: argparse.Namespace, share: float = 1.0) -> list[Any]:
    """`score` of that `share` of the draws."""
    with ProcessPoolExecutor(options.jobs) as pool:
        return list(pool.map(score, range(options.first, options.first + round(share * options.draws))))
