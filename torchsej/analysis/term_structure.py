"""Implied against expected volatility, for a run that observed an implied one: by horizon, and by date."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from torchsej.analysis.draws import as_columns, in_double
from torchsej.inference.posterior import PosteriorData
from torchsej.models.columns import observed_columns
from torchsej.models.fields import Params, State

#: The observed column that holds an implied volatility, per year and in decimals.
IMPLIED = "implied"
_DRAWS = 1024


def month(periods_per_year: float) -> int:
    """The periods that an index such as the VIX looks ahead."""
    return max(round(periods_per_year / 12), 1)


@torch.no_grad()
def implied_term_structure(posterior: PosteriorData, horizons: Sequence[int], seed: int) -> pd.Series | None:
    """By horizon, the model's implied volatility at the last date. None for a run that has none.

    A model that learns no risk-neutral dynamics has only the index itself, at one month.
    """
    model, (params, last) = in_double(posterior.model), posterior.sample(_DRAWS, seed)
    p, state = model.prepare(Params(as_columns(params))), State(as_columns(last))
    found = [model.implied_volatility(p, state, horizon) for horizon in horizons]
    roots = [math.nan if x is None else float(x.square().mean().sqrt()) for x in found]
    if not np.isnan(roots).all():
        return pd.Series(roots, horizons)
    if IMPLIED not in observed_columns(model):
        return None
    return pd.Series({month(model.periods_per_year): posterior.returns[IMPLIED].iloc[-1]}).reindex(horizons)
