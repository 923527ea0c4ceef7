"""The arguments that choose a model and its parameters, and the file that a command writes."""

import secrets
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml
from jsonargparse import ArgumentParser, Namespace

from torchsej.nesting import parsed

if TYPE_CHECKING:
    from torchsej.models.model import Model


def add_model_arguments(parser: ArgumentParser, *, with_params: bool) -> None:
    models = (
        "se-m1 to se-m4, sv, svj, svlt, garch, gjr, heston, bates, merton, merton-sv, switching-gbm, sejd, "
        "ssejd, or your own as package.module:Class."
    )
    if with_params:
        parser.add_argument("--model", type=str, required=True, help=models)
        parser.add_argument(
            "--params",
            type=str,
            required=True,
            help="A YAML or JSON file of name: value, or a run's summary.json.",
        )
    else:
        parser.add_argument("--model", type=str, default="se-m1", help=models)
    parser.add_argument(
        "--model-options", type=dict[str, Any], default={}, help="The model's own, such as '{regimes: 2}'."
    )
    parser.add_argument(
        "--seed", type=int | None, help="Makes the result repeatable. Otherwise one is drawn."
    )


def add_device_argument(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--device", type=str, default="auto", help="cpu, cuda, or auto for whichever should be faster."
    )


def chosen_seed(arguments: Namespace) -> int:
    return secrets.randbelow(2**31) if arguments.seed is None else arguments.seed


def chosen_model(arguments: Namespace, periods_per_year: float | None) -> "Model":
    from torchsej.models.registry import configured_model

    priors = arguments.get("priors")
    return configured_model(arguments.model, priors, arguments.model_options, periods_per_year)


def read_params(path: str) -> tuple[dict[str, float], float | None]:
    """Parameter values from a file. A run's summary gives the posterior means, and its periods a year."""
    if not Path(path).is_file():
        raise ValueError(
            f"There is no parameter file {path}. Write one with a line such as `mu: 0.05` for each."
        )
    try:
        content = parsed(yaml.safe_load, Path(path).read_bytes(), path)
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is neither YAML nor JSON: {error}") from None
    periods = None
    if isinstance(content, dict) and "format_version" in content:
        periods = content.get("periods_per_year")
        content = {name: row["mean"] for name, row in content["parameters"].items()}
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold a line such as `mu: 0.05` for each parameter.")
    params = {}
    for name, value in content.items():
        try:
            params[str(name)] = float(str(value))  # YAML reads 1e-6 as text
        except ValueError:
            raise ValueError(f"In {path}, {name} must be a number, not {value!r}.") from None
    return params, periods


def new_file(out: str) -> Path:
    """The path of a file to write, checked before the work is done."""
    from torchsej.files import make_folder

    path = Path(out).expanduser()
    if path.exists():
        raise ValueError(f"{out} already exists, and is not overwritten. Choose another --out.")
    make_folder(path.parent)
    return path
