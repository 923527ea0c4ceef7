"""`make reference` writes the pages in this folder, from the docstrings, the priors and the parsers."""

import inspect
import textwrap
from argparse import Action
from collections.abc import Iterator
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import torchsej as sej
from torchsej.book_risk.history import Backtest
from torchsej.book_risk.risk import Risk
from torchsej.cli.main import COMMANDS, parser_of
from torchsej.evaluation.comparison import Comparison
from torchsej.evaluation.scores import Evaluation
from torchsej.filters.results import FilterResult
from torchsej.forecasting.forecast import Forecast
from torchsej.forecasting.predictions import Predictions
from torchsej.inference.smoothed import Smoothed
from torchsej.models.priors.prior import prior_text
from torchsej.models.registry import model_names
from torchsej.pricing.calibration.calibrate import Calibration
from torchsej.pricing.option_book import OptionBook

HERE = Path(__file__).resolve().parent
_NOTICE = "<!-- written by make reference -->"
#: Methods that the layers of the package call on one another, and that are no part of the public interface.
_INTERNAL = {
    "Model": (
        "bootstrap_step",
        "joint_observation",
        "long_run_figures",
        "own_tensors",
        "limits",
        "require_admissible",
    ),
    "State": ("broadcast", "components"),
    "RiskNeutral": ("unused", "may_vanish", "premium_ranges"),
}
#: What some of the public functions return. These classes are read by users, but not built by them.
_RESULTS = {
    "ParticleFilter": FilterResult,
    "Posterior.smooth": Smoothed,
    "forecast": Forecast,
    "predictions": Predictions,
    "compare": Comparison,
    "evaluate": Evaluation,
    "risk": Risk,
    "backtest": Backtest,
    "calibrate": Calibration,
    "value_options": OptionBook,
}
_MOMENTS = (
    "conditional_mean",
    "conditional_variance",
    "long_run_mean",
    "long_run_variance",
    "jump_count_probabilities",
)


def _signature(name: str, function: Any) -> str:
    """Without the annotations, which would name private modules."""
    signature = inspect.signature(function)
    kept = [x.replace(annotation=x.empty) for x in signature.parameters.values() if x.name != "self"]
    text = f"{name}{signature.replace(parameters=kept, return_annotation=signature.empty)}"
    return textwrap.fill(text, 110, subsequent_indent="    ")


def _entry(heading: str, member: Any) -> str:
    return f"{heading}\n{textwrap.indent(inspect.getdoc(member) or '', '    ')}"


def _entries(name: str) -> Iterator[str]:
    public = getattr(sej, name)
    if not inspect.isclass(public):
        yield _entry(_signature(name, public), public)
        return
    made_by_users = "__init__" in vars(public) and not is_dataclass(public)
    yield _entry(_signature(name, public.__init__) if made_by_users else name, public)
    for attribute, member in vars(public).items():
        if attribute.startswith("_") or attribute in _INTERNAL.get(name, ()) or not member.__doc__:
            continue
        if inspect.isfunction(member):
            yield _entry(_signature(f".{attribute}", member), member)
        elif isinstance(member, property):
            yield _entry(f".{attribute}", member)


def python_page() -> str:
    sections = [f"## {name}\n\n```text\n" + "\n\n".join(_entries(name)) + "\n```" for name in sej.__all__]
    sections += [
        f"## The result of {name}\n\n```text\n{inspect.getdoc(x)}\n```" for name, x in _RESULTS.items()
    ]
    opening = "Every name in `torchsej`. A mistake in an argument raises a `ValueError` that names it."
    return "\n\n".join([_NOTICE, "# Python reference", opening, *sections]) + "\n"


def _model_section(name: str) -> str:
    model = sej.get_model(name)
    own = [(x, member) for x, member in vars(type(model)).items() if x in _MOMENTS]
    entries = [
        inspect.getdoc(model) or "",
        *(_entry(_signature(f".{x}", member), member) for x, member in own),
    ]
    by_prior: dict[str, list[str]] = {}
    for parameter, prior in model.priors.items():
        by_prior.setdefault(str(prior_text(prior)), []).append(f"`{parameter}`")
    rows = [f"| {', '.join(names)} | `{text}` |" for text, names in by_prior.items()]
    table = "\n".join(["| Parameter | Default prior |", "| --- | --- |", *rows])
    return f"## {name}\n\n```text\n" + "\n\n".join(entries) + f"\n```\n\n{table}"


def models_page() -> str:
    opening = (
        "`y` is a decimal log return, `dt` is 1 / `periods_per_year`, and Z and W are independent standard\n"
        "normals. The priors are those for daily returns; the scales of jumps and of parameters per period\n"
        "follow `dt`. A `VolatilityScaled` prior [shrinks on a very calm asset](../hard-series.md)."
    )
    return "\n\n".join([_NOTICE, "# Model reference", opening, *map(_model_section, model_names())]) + "\n"


def _row(action: Action) -> str:
    flag = action.option_strings[-1] if action.option_strings else action.dest.upper()
    default = f"`{action.default}`" if action.default or type(action.default) in (int, float) else ""
    choices = f" One of {action.metavar}." if str(action.metavar).startswith("{") else ""
    meaning = f"{action.help or ''}{choices}".replace("%%", "%").replace("|", "\\|").replace("\n", " ")
    return f"| `{flag}` | {default} | {meaning} |"


def _table(rows: list[str]) -> str:
    return "\n".join(["| Argument | Default | Meaning |", "| --- | --- | --- |", *rows])


def flags_page() -> str:
    shared = "Reading the data"
    sections, reading = [], []
    for name, purpose in COMMANDS.items():
        rows, reads = [], False
        for group in parser_of(name)._action_groups:
            listed = [_row(x) for x in group._group_actions if x.dest not in ("help", "json", "print_config")]
            if group.title == shared:
                reading, reads = listed, True
            else:
                rows += listed
        also = f" It also takes the flags for [{shared.lower()}](#reading-the-data)." * reads
        sections.append(f"## torchsej {name}\n\n{purpose}{also}\n\n{_table(rows)}")
    opening = (
        "Every command also takes `--help` and `--json`. The keys of a config are the arguments of\n"
        "`learn`, with underscores for hyphens. A method's option is described as `[method, default]`."
    )
    closing = f"## {shared}\n\n{_table(reading)}\n"
    return "\n\n".join([_NOTICE, "# Command and config reference", opening, *sections, closing])


PAGES = {HERE / "python.md": python_page, HERE / "commands.md": flags_page, HERE / "models.md": models_page}

if __name__ == "__main__":
    for path, page in PAGES.items():
        path.write_text(page(), "utf-8")
