"""The command line of a study: makes the chosen parts, and writes the page."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from experiments.studies.plan import Plan, require_among

_MARK = "study.txt"


def main(config: Path, words: Sequence[str]) -> int:
    """As for `torchsej`, a mistake ends with a message and exit code 2."""
    parser = argparse.ArgumentParser(prog=f"python -m experiments.run {config}", allow_abbrev=False)
    parser.add_argument("--out", type=Path, help="The study's folder. Otherwise one in runs/.")
    parser.add_argument("--data", type=Path, help="A folder with the series that are not built in.")
    parser.add_argument("--quick", action="store_true", help="A small size, which only shows that it works.")
    parser.add_argument("--only", nargs="+", metavar="PART", help="Make these parts, and keep the others.")
    parser.add_argument("--runs", nargs="+", metavar="RUN", help="Use these runs, and skip the others.")
    try:
        _run(config, parser.parse_args(words))
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        return 130
    return 0


def _run(config: Path, arguments: argparse.Namespace) -> None:
    from experiments.studies import page
    from experiments.studies.workspace import Workspace

    plan = Plan.read(config, arguments.quick)
    paper = import_module(f"experiments.studies.{plan.study.replace('-', '_')}")
    require_among("part", arguments.only or (), paper.PARTS)
    require_among("run", arguments.runs or (), plan.runs)
    data = arguments.data and arguments.data.expanduser()
    if data and not data.is_dir():
        raise ValueError(f"--data must be a folder of downloaded series, and {data} is not a folder.")
    label = plan.study + "-quick" * plan.quick
    out = (arguments.out or Path("runs", label)).expanduser()
    _claim(out, label)

    skipped: list[str] = []
    for name in (name for name in paper.PARTS if name in (arguments.only or paper.PARTS)):
        print(f"Making {name}.", file=sys.stderr)
        work = Workspace(plan, out, data, arguments.runs)
        results = []
        with work.optional():
            for result in paper.PARTS[name](work):
                results.append(result)
        page.write_part(out / name, results, work.used, work.skipped)
        page.write_page(out, paper.TITLE, list(paper.PARTS), plan.quick)
        skipped += [f"Skipped in {name}: {reason}" for reason in work.skipped]
    print(*skipped, f"Page: {out / page.PAGE}", sep="\n")


def _claim(out: Path, label: str) -> None:
    """A study replaces its tables and figures, so it works only in a folder that is its own."""
    mark = out / _MARK
    if mark.is_file():
        if (owner := mark.read_text("utf-8").strip()) != label:
            raise ValueError(f"{out} holds the study {owner}, not {label}. Choose another --out.")
    elif out.is_file() or (out.is_dir() and any(entry.name != "runs" for entry in out.iterdir())):
        raise ValueError(f"{out} is not empty, and is not a study's folder. Choose another --out.")
    out.mkdir(parents=True, exist_ok=True)
    mark.write_text(f"{label}\n", "utf-8")
