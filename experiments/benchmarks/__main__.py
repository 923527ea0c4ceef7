"""Run the benchmarks, one at a time, and write their figures into the table of docs/benchmarks.md."""

import argparse
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from experiments.benchmarks import rows_of
from experiments.benchmarks.table import machine, rewritten

NAMES = (
    "kernel",
    "twisted",
    "own_models",
    "gpu",
    "peers",
    "stochvol",
    "learning",
    "forecasts",
    "paths",
    "switching_noise",
    "pmmh",
    "pricing",
    "options",
    "simulated_prices",
    "gradients",
    "mle",
    "methods",
    "recording",
    "book",
    "upkeep",
    "reading",
)
PAGE = Path(__file__).resolve().parents[2] / "docs" / "benchmarks.md"


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"Of {', '.join(NAMES)}. Otherwise all.")
    parser.add_argument("--page", type=Path, default=PAGE, help="The Markdown file that holds the table.")
    parser.add_argument("--run", type=Path, help="For upkeep: a finished run of configs/se-m1.yaml.")
    arguments = parser.parse_args(words)
    if unknown := [name for name in arguments.names if name not in NAMES]:
        parser.error(f"There is no benchmark {unknown[0]!r}. Choose from: {', '.join(NAMES)}.")
    for name in arguments.names or NAMES:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:  # so that its peak memory is its own
            rows = process.submit(rows_of, name, arguments.run).result()
        page = arguments.page.read_text("utf-8") if arguments.page.exists() else ""
        arguments.page.write_text(rewritten(page, machine(), name, rows, NAMES), "utf-8")


if __name__ == "__main__":
    main()
