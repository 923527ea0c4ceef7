"""From a run's settings back to its model, and to the settings that repeat it."""

from dataclasses import fields
from typing import Any

from torchsej.data.options import ReadOptions
from torchsej.models.model import Model
from torchsej.models.priors import prior_text
from torchsej.models.registry import get_model, model_names

#: Those that `model_of` reads.
MODEL_SETTINGS = "model", "model_options", "priors", "periods_per_year"


def model_of(config: dict[str, Any], named: Model | str | None = None) -> Model:
    """A run's model. Only a name that the user gives is ever imported, never one that a folder holds."""
    name = config["model"]
    if named is None and name not in model_names():
        raise ValueError(
            f"This run is of the model {name!r}, which is not built in, and opening a run never imports "
            "code. If you trust that code, name it again: with --model, or model= in Python."
        )
    if isinstance(named, Model):
        model = named
    elif named is not None and named != name and {name, named} & set(model_names()):
        raise ValueError(f"This run is of the model {name!r}, not {named!r}.")
    else:
        settings = {"periods_per_year": config["periods_per_year"], **config["model_options"]}
        model = get_model(named or name, **settings)
        # A default prior may have no text form, so only those that were changed are read.
        defaults = _prior_texts(model)
        changed = {key: text for key, text in config["priors"].items() if text != defaults.get(key, text)}
        model = get_model(named or name, priors=changed, **settings) if changed else model
    if named is not None and list(model.priors) != list(config["priors"]):
        raise ValueError(
            f"{model.name} has the parameters {', '.join(model.priors)}, but the run has "
            f"{', '.join(config['priors'])}. Give the model that was learned."
        )
    differs = _prior_texts(model) != config["priors"] or model.periods_per_year != config["periods_per_year"]
    if model is named and differs:
        raise ValueError(
            "The model's priors or periods_per_year are not the run's. Build it with those in the run's "
            "config.yaml, or give its name, as 'package.module:Class'."
        )
    return model


def repeating(config: dict[str, Any]) -> dict[str, Any]:
    """The settings for `config.yaml`. After an update they read the longer series, in place of the first."""
    if "updated" not in config:
        return config
    dropped = {"data", "updated", *(option.name for option in fields(ReadOptions))} - {"periods_per_year"}
    return config["updated"] | {name: value for name, value in config.items() if name not in dropped}


def _prior_texts(model: Model) -> dict[str, str | float]:
    return {name: prior_text(prior) for name, prior in model.priors.items()}
