"""The paper's figures from this project's simulator and estimator. docs/paper.md discusses the results.

python -m benchmarks.paper [fig2 fig3 ...] [--out DIR]
"""

import argparse
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.paper import fig2, fig3, fig4, fig5, fig7, fig8, fig10
from benchmarks.paper.drawing import save

FIGURES = {module.__name__.rpartition(".")[2]: module for module in (fig2, fig3, fig4, fig5, fig7, fig8, fig10)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("figures", nargs="*", help=f"any of {', '.join(FIGURES)}; all if none is named")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/out/paper"), help="the folder for the pictures")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.figures if name not in FIGURES]:
        parser.error(f"there is no figure {unknown[0]!r}; choose from {', '.join(FIGURES)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    with threadpool_limits(1):
        for name in arguments.figures or FIGURES:
            print(f"{name}: {FIGURES[name].__doc__.splitlines()[0]}", flush=True)
            start_s, path = time.process_time(), arguments.out / f"{name}.png"
            save(FIGURES[name].run(), path)
            print(f"  wrote {path} after {time.process_time() - start_s:.0f} CPU s\n", flush=True)


if __name__ == "__main__":
    main()
