"""A study's files: a folder for each part, with its tables and figures, and one page that shows them all."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader

import torchsej as sej
from experiments.studies.figures import Plot
from experiments.studies.tables import Table

PAGE = "index.html"
_CONTENTS = "contents.json"


def write_part(
    folder: Path, results: Sequence[Table | Plot], runs: Mapping[str, sej.Posterior], skipped: Sequence[str]
) -> None:
    """In place of what the part last wrote. Its entry on the page is kept, for when only others are made."""
    folder.mkdir(exist_ok=True)
    for old in (_contents(folder) or {"results": []})["results"]:
        (folder / Path(old["file"]).name).unlink(missing_ok=True)
    entries = []
    for result in results:
        entry: dict[str, Any] = {"title": result.title, "note": result.note}
        if isinstance(result, Plot):
            entry["file"] = f"{result.name}.png"
            result.figure.savefig(folder / entry["file"], dpi=100)
        else:
            entry["file"], flat = f"{result.name}.csv", result.rows.reset_index()
            flat.to_csv(folder / entry["file"], index=False, lineterminator="\n", float_format="%.8g")
            entry["keys"], entry["head"] = result.rows.index.nlevels, list(map(str, flat))
            entry["rows"] = [list(map(cell, row)) for row in flat.itertuples(index=False)]
        entries.append(entry)
    used = [
        {"name": name, "account": _account(run), "problems": run.problems, "notes": run.notes}
        for name, run in runs.items()
    ]
    contents = {"results": entries, "runs": used, "skipped": list(skipped)}
    (folder / _CONTENTS).write_text(json.dumps(contents), "utf-8")


def write_page(out: Path, title: str, parts: Sequence[str], quick: bool) -> None:
    template = Environment(loader=FileSystemLoader(Path(__file__).parent), autoescape=True).get_template(
        "page.html.jinja"
    )
    text = template.render(title=title, quick=quick, parts={name: _contents(out / name) for name in parts})
    (out / PAGE).write_text(text, "utf-8")


def cell(value: Any) -> str:
    """Four significant digits, and one decimal for a log-likelihood."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return ""
    return f"{value:.1f}".removesuffix(".0") if abs(value) >= 1000 else f"{value + 0.0:.4g}"


def _contents(folder: Path) -> dict[str, Any] | None:
    """None for a part that has not been made, or was cut off as it wrote."""
    try:
        return json.loads((folder / _CONTENTS).read_bytes())
    except (FileNotFoundError, ValueError):
        return None


def _account(run: sej.Posterior) -> str:
    first, last = run.returns.index[[0, -1]]
    return (
        f"{run.model.name} by {run.method}, {len(run.returns):,} returns, {first:%Y-%m-%d} to {last:%Y-%m-%d}"
    )
