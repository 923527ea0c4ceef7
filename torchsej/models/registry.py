"""The built-in models by name, and a user's own as `package.module:Class`."""

import inspect
import os
import re
import sys
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from torchsej.messages import InputError, Option
from torchsej.models.measures.measured import measured_model
from torchsej.models.model import TRADING_DAYS, Model
from torchsej.spelling import require_known

_MODELS = {
    "se-m1": "self_exciting:SelfExciting",
    "se-m2": "self_exciting:SelfExcitingM2",
    "se-m3": "self_exciting:SelfExcitingM3",
    "se-m4": "self_exciting:SelfExcitingM4",
    "sv": "stochastic_volatility:StochasticVolatility",
    "svj": "stochastic_volatility:StochasticVolatilityJumps",
    "svlt": "leverage:StochasticVolatilityLeverage",
    "garch": "garch:Garch",
    "gjr": "garch:Gjr",
    "merton": "merton:Merton",
    "heston": "heston:Heston",
    "bates": "heston:Bates",
    "merton-sv": "heston:MertonSV",
    "switching-gbm": "switching:SwitchingGBM",
    "sejd": "hawkes:SEJD",
    "ssejd": "hawkes:SSEJD",
}


def model_names() -> list[str]:
    """The names that `get_model` knows."""
    return list(_MODELS)


def get_model(
    name: str,
    *,
    periods_per_year: float | None = None,
    priors: Mapping[str, Any] | None = None,
    **options: Any,
) -> Model:
    """Build a model by name, or from `package.module:Class`, which is installed or in the working directory.

    A name such as "heston+implied" or "svlt+implied+realised" gives a model that also observes those series.

    Args:
        periods_per_year: observations in a year. By default `learn` takes the data's, and all else 252.
        priors: by parameter, a distribution, its text form, or a number that fixes the parameter.
        options: the model's own, such as `mixture` for the self-exciting ones.
    """
    if "+" in str(name):
        return measured_model(name, get_model, priors, periods_per_year=periods_per_year, **options)
    if ":" not in str(name):
        require_known("model", name, _MODELS)
    model_class = _import_class(f"torchsej.models.builtin.{_MODELS[name]}" if name in _MODELS else name)
    for option in options:
        require_known(f"{name} option", option, _option_names(model_class))
    periods = TRADING_DAYS if periods_per_year is None else periods_per_year  # for a user's own `__init__`
    model = model_class(periods_per_year=periods, priors=priors, **options)
    model.frequency_given = periods_per_year is not None
    model.name, model.model_options = name, options  # type: ignore[assignment]
    return model


def configured_model(
    name: str, priors: Mapping[str, Any] | None, options: Mapping[str, Any], periods_per_year: float | None
) -> Model:
    """`get_model` for settings from flags or a file, whose `options` may have any names."""
    if reserved := options.keys() & {"name", "priors", "periods_per_year"}:
        raise InputError(
            f"{min(reserved)} is a setting of its own, not one of the ", Option("model_options"), "."
        )
    return get_model(name, periods_per_year=periods_per_year, priors=priors, **options)


def _import_class(path: str) -> type[Model]:
    if not (match := re.fullmatch(r"(\w+(?:\.\w+)*):(\w+)", path)) or match[1].endswith(".py"):
        raise ValueError(f"Name your own model as package.module:Class, as in an import, not {path!r}.")
    sys.path.append(here := os.getcwd())  # last, so that it hides nothing that is installed
    try:
        module = import_module(match[1])
    except ImportError as error:
        raise ValueError(
            f"Cannot import the model {path}: {error}. Install it, or run from the folder that holds it."
        ) from None
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(here)]
    models = {k: x for k, x in vars(module).items() if isinstance(x, type) and issubclass(x, Model)}
    require_known(
        f"Model subclass of {match[1]},", match[2], [k for k, x in models.items() if x is not Model]
    )
    return models[match[2]]


def _option_names(model_class: type[Model]) -> list[str]:
    own_classes = model_class.__mro__[: model_class.__mro__.index(Model)]
    arguments = [a for c in own_classes for a in inspect.signature(c).parameters.values()]
    return list(dict.fromkeys(a.name for a in arguments if a.kind is a.KEYWORD_ONLY))
