"""A model's data as users pass it: the observed columns, then the covariates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.models.model import Model
from torchsej.spelling import require_known

#: What an observed column that the model does not name is called.
RETURN = "return"


def observed_columns(model: Model) -> tuple[str, ...]:
    return model.observed if isinstance(model.observed, tuple) else (model.observed or RETURN,)


def return_count(model: Model) -> int:
    """How many of the observed columns, from the first, are not among the model's `measures`."""
    return len(observed_columns(model)) - len(model.measures)


def table_columns(model: Model) -> tuple[str, ...]:
    """The columns of the model's table `[T, K]`. Empty if it takes a plain series `[T]`."""
    if not isinstance(model.covariates, tuple) or not isinstance(model.observed, str | tuple | None):
        raise ValueError(f"The observed and covariates of {model.name} must be tuples of column names.")
    if not (model.covariates or isinstance(model.observed, tuple)):
        return ()
    if shared := [name for name in model.covariates if name in model.priors]:
        raise ValueError(f"{shared[0]} is both a covariate and a parameter of {model.name}. Rename one.")
    return (*observed_columns(model), *model.covariates)


def as_tensor(argument: str, given: Any) -> Tensor:
    """Float64 numbers from a pandas object, array, list or tensor."""
    if isinstance(given, Tensor | np.ndarray) and "complex" in str(given.dtype):
        raise ValueError(f"{argument} must have a real dtype, not {given.dtype}.")
    try:
        if isinstance(given, pd.Series | pd.DataFrame):
            given = given.to_numpy(np.float64, na_value=np.nan)
        return given.double() if isinstance(given, Tensor) else torch.tensor(np.array(given, np.float64))
    except (TypeError, ValueError):
        raise ValueError(
            f"{argument} must be a Series, array or tensor of numbers, not this {type(given).__name__}. "
            "To read a file, use load_returns."
        ) from None


def as_columns(argument: str, given: Any, names: Sequence[str]) -> Tensor:
    """Float64 `[T, K]`: from a DataFrame the columns of these names, and from anything else all, in order."""
    if isinstance(given, pd.DataFrame):
        for name in names:
            require_known(f"column of {argument},", name, [str(column) for column in given.columns])
        given = given.rename(columns=str)[list(names)]
    values = as_tensor(argument, given)
    if values.ndim != 2 or values.shape[1] != len(names) or len(values) == 0:
        raise ValueError(
            f"{argument} must be a DataFrame or have shape [T, {len(names)}], with the columns "
            f"{', '.join(names)} and T at least 1, not {list(values.shape)}."
        )
    return values
