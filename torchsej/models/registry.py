"""The built-in models by name."""

import inspect
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from torchsej.models.model import Model
from torchsej.spelling import require_known

_MODELS = {
    "se-m1": "self_exciting:SelfExciting",
    "se-m2": "self_exciting:SelfExcitingM2",
    "se-m3": "self_exciting:SelfExcitingM3",
    "se-m4": "self_exciting:SelfExcitingM4",
    "sv": "stochastic_volatility:StochasticVolatility",
    "svj": "stochastic_volatility:StochasticVolatilityJumps",
    "garch": "garch:Garch",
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
    name: str, *, periods_per_year: float = 252, priors: Mapping[str, Any] | None = None, **options: Any
) -> Model:
    """Build a model by name.

    Args:
        periods_per_year: observations in a year.
        priors: by parameter, a distribution, its text form, or a number that fixes the parameter.
        options: the model's own, such as `mixture` for the self-exciting ones.
    """
    require_known("model", name, _MODELS)
    module, _, class_name = _MODELS[name].partition(":")
    model_class = getattr(import_module(f"torchsej.models.{module}"), class_name)
    for option in options:
        require_known(f"{name} option", option, _option_names(model_class))
    model = model_class(periods_per_year=periods_per_year, priors=priors, **options)
    model.name = name
    return model


def _option_names(model_class: type[Model]) -> list[str]:
    own_classes = model_class.__mro__[: model_class.__mro__.index(Model)]
    arguments = [a for c in own_classes for a in inspect.signature(c).parameters.values()]
    return list(dict.fromkeys(a.name for a in arguments if a.kind is a.KEYWORD_ONLY))
