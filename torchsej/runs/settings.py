"""From a model to a run's settings and back, and the settings that repeat a run."""

import json
from pathlib import Path
from typing import Any

from torchsej.messages import InputError, Option
from torchsej.models.measures.measured import wrapped_as
from torchsej.models.model import Model
from torchsej.models.priors.prior import is_written_as, prior_text
from torchsej.models.registry import get_model, model_names
from torchsej.observations.series import Provenance
from torchsej.runs.migrations.priors import with_earlier_defaults

#: Those that `model_of` reads.
MODEL_SETTINGS = "model", "model_options", "priors", "periods_per_year"


def model_of(config: dict[str, Any], named: Model | str | None = None) -> Model:
    """A run's model. Only a name that the user gives is ever imported, never one that a folder holds."""
    name, texts, named = config["model"], config["priors"], wrapped_as(config, named)
    if named is None and name.split("+")[0] not in model_names():
        raise InputError(
            f"This run is of the model {name!r}, which is not built in, and opening a run never imports "
            "code. If you trust that code, name it again with ",
            Option("model", ...),
            ".",
        )
    if isinstance(named, Model):
        model = named if named.frequency_given else named.at_frequency(config["periods_per_year"])
    elif named is not None and named != name and {name, named} & set(model_names()):
        raise ValueError(f"This run is of the model {name!r}, not {named!r}.")
    else:
        settings = {"periods_per_year": config["periods_per_year"], **config["model_options"]}
        model = get_model(named or name, **settings)
        # A default prior may have no text form, so only those that were changed are read.
        changed = _other_priors(with_earlier_defaults(model, texts), texts)
        try:
            model = get_model(named or name, priors=changed, **settings) if changed else model
        except ValueError as error:
            raise ValueError(
                f"The run's priors cannot be read from their text. {error} If they were Python objects, "
                "give the model again, with model= in Python."
            ) from None
    if named is not None and list(model.priors) != list(texts):
        raise ValueError(
            f"{model.name} has the parameters {', '.join(model.priors)}, but the run has "
            f"{', '.join(texts)}. Give the model that was learned."
        )
    model = with_earlier_defaults(model, texts)
    differs = _other_priors(model, texts) or model.periods_per_year != config["periods_per_year"]
    if isinstance(named, Model) and differs:
        raise ValueError(
            "The model's priors or periods_per_year are not the run's. Build it with those in the run's "
            "config.yaml, or give its name, as 'package.module:Class'."
        )
    return model


def config_of(model: Model) -> dict[str, Any]:
    """The settings from which `model_of` builds the model again."""
    return {
        "periods_per_year": model.periods_per_year,
        "model": model.name,
        "model_options": json.loads(json.dumps(getattr(model, "model_options", {}), default=repr)),
        "priors": {name: prior_text(prior) for name, prior in model.priors.items()},
    }


def repeating(config: dict[str, Any], source: Provenance, own_returns: Path) -> dict[str, Any]:
    """The settings for `config.yaml`. They name `own_returns` if no other file has the whole series."""
    measures = config["model"].split("+")[1:]
    if source.whole.keys() >= {"data", *measures}:
        return source.whole | config
    own = {"data": str(own_returns.resolve()), "kind": "log-returns", "units": "decimal"}
    return own | {name: name for name in measures} | config  # each measure is the column of its name


def _other_priors(model: Model, texts: dict[str, Any]) -> dict[str, Any]:
    """Those of a run's priors, as `texts`, that differ from the model's."""
    return {k: x for k, x in texts.items() if k in model.priors and not is_written_as(model.priors[k], x)}
