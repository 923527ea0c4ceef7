"""Implied against expected volatility, for a run that observed an implied one: by horizon, and by date."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from torchsej.forecasting.horizons import burn_in
from torchsej.forecasting.outcome import Outcome
from torchsej.forecasting.path_figures import root_mean_square, with_errors
from torchsej.forecasting.walk import paths_ahead
from torchsej.inference.host_draws import as_columns, in_double
from torchsej.inference.posterior import PosteriorData
from torchsej.models.columns import observed_columns
from torchsej.models.fields import Params, State

#: The observed column that holds an implied volatility, per year and in decimals.
IMPLIED = "implied"
_DRAWS = 1024
#: The premium is found on at most so many dates, from so many paths for each of a date's draws.
_DATES, _PATHS_EACH = 600, 2


def month(periods_per_year: float) -> int:
    """The periods that an index such as the VIX looks ahead."""
    return max(round(periods_per_year / 12), 1)


@torch.no_grad()
def variance_premium(posterior: PosteriorData) -> pd.DataFrame | None:
    """By date, the `implied` volatility, the one `expected` of the next month, and their variances' gap.

    An expectation uses the data up to its date alone. A long series gives dates that are spread evenly over
    it. None unless the run observed an implied volatility, kept draws by date, and needs no covariates.
    """
    model = posterior.model
    if IMPLIED not in observed_columns(model) or not posterior.draws_by_date or model.covariates:
        return None
    implied = posterior.returns[IMPLIED]
    rows = np.flatnonzero(implied.notna())
    rows = rows[rows >= burn_in(len(implied), model.periods_per_year)]
    if not len(rows):
        return None
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _DATES)).round().astype(int)]
    draws = {name: x[rows].repeat_interleave(_PATHS_EACH, 1) for name, x in posterior.draws_by_date.items()}
    paths = paths_ahead(Outcome.of(posterior), draws, None, range(1, month(model.periods_per_year) + 1), 0)
    # The model's own variance along a path has the mean of the squared returns, with far less noise.
    variance = paths["volatility"].square().mean(0)
    variance = torch.where(variance.isnan(), paths["realised"][-1] ** 2, variance)
    expected = variance.reshape(len(rows), -1).nanmean(1).sqrt().numpy()
    table = pd.DataFrame({"implied": implied.iloc[rows], "expected": expected})
    return table.assign(premium=table.implied**2 - table.expected**2)


def implied_term_structure(
    runs: Sequence[tuple[PosteriorData, float]], horizons: Sequence[int], seed: int
) -> pd.DataFrame:
    """By horizon, `implied_volatility` at the last date and its error, over the runs that have one, by share.

    A model that learns no risk-neutral dynamics has only the index itself, at one month.
    """
    found = [(x, share) for run, share in runs if (x := _implied_variances(run, horizons, seed)) is not None]
    if not found:
        return pd.DataFrame(index=horizons)
    variances = np.stack([x for x, _ in found])
    shares = np.array([share for _, share in found])[:, None] * ~np.isnan(variances[..., 0])
    with np.errstate(invalid="ignore"):
        pooled = (np.nan_to_num(variances) * (shares / shares.sum(0))[..., None]).sum(0)
    rows = [with_errors({"implied_volatility": root_mean_square(np.sqrt(x))}) for x in pooled]
    return pd.DataFrame(rows, horizons)


@torch.no_grad()
def _implied_variances(posterior: PosteriorData, horizons: Sequence[int], seed: int) -> np.ndarray | None:
    """`[horizons, draws]`."""
    model, (params, last) = in_double(posterior.model), posterior.sample(_DRAWS, seed)
    p, state = model.prepare(Params(as_columns(params))), State(as_columns(last))
    roots = np.full((len(horizons), _DRAWS), math.nan)
    for row, horizon in zip(roots, horizons, strict=True):
        if (own := model.implied_volatility(p, state, horizon)) is not None:
            row[:] = own[:, 0].numpy()
        elif IMPLIED in observed_columns(model) and horizon == month(model.periods_per_year):
            row[:] = posterior.returns[IMPLIED].iloc[-1]
    return None if np.isnan(roots).all() else roots**2
