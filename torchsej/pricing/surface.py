"""A surface of prices and implied volatilities, averaged over a posterior."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchsej.models.model import Model
from torchsej.models.risk_neutral.form import Affine
from torchsej.pricing.black_scholes import implied_sd, intrinsic
from torchsej.pricing.contracts import EXERCISES, Market, one_sign, positive_list
from torchsej.pricing.curves import Curve
from torchsej.pricing.draws import Draws, warn_of_held_draws
from torchsej.pricing.european import Accuracy
from torchsej.pricing.price import price
from torchsej.pricing.revaluation import Options, value
from torchsej.spelling import require_known

_RESOLVED = 1e-8  # a time value below this share of the forward is too near the pricer's error to invert


def chosen_method(model: Model, method: str | None, exercise: str) -> str:
    """`method`, or else the transform wherever it can serve."""
    require_known("exercise", exercise, EXERCISES)
    if exercise == "european":
        return method or ("fourier" if isinstance(model.risk_neutral(), Affine) else "monte-carlo")
    if method not in (None, "monte-carlo"):
        raise ValueError(f"{method} prices European options only. Use monte-carlo for American ones.")
    return "monte-carlo"


def posterior_surface(
    model: Model,
    draws: Draws,
    premia: Mapping[str, float],
    curve: Curve,
    *,
    strikes: Any,
    maturities: Any,
    kind: str,
    exercise: str,
    method: str,
    paths: int,
    seed: int,
) -> pd.DataFrame:
    """By maturity and strike, the mean `price` over the draws and its `implied_volatility`.

    Each has a band `_q05` to `_q95`, and a simulated European price adds `stderr`. An American option's
    volatility is that of its European twin.
    """
    warn_of_held_draws(model, draws, premia)
    years, levels = positive_list("maturity", maturities), positive_list("strike", strikes)
    expiries = [curve.at(t) for t in years.tolist()]
    rates, yields = zip(*((x.rate, x.dividend) for x in expiries), strict=True)
    spot, stderr = curve.spot * math.exp(curve.basis), None
    market = Market.of(spot, years, rates, yields, cash=curve.cash)
    years, k = years[:, None], torch.log(levels / market.forward[:, None])
    if exercise == "american":
        terms = (x.expand_as(k).flatten().numpy() for x in (years, levels, torch.tensor(one_sign(kind))))
        options = Options(*terms, np.ones(k.numel(), bool))  # type: ignore[call-arg]
        found = value(draws.dynamics(model, premia), curve, options, Accuracy.of(paths, len(draws), seed))
        each, european = (torch.tensor(x).unflatten(1, k.shape) for x in (found.prices, found.european))
    else:
        quotes = price(
            model,
            draws.params,
            draws.state,
            spot=spot,
            strikes=levels,
            maturities=market.maturities,
            rate=rates,
            dividend=yields,
            cash_dividends=dict(curve.cash),
            kind=kind,
            premia=draws.nearest_premia(model, premia)[0],
            method=method,
            paths=paths,
            seed=seed,
        )
        each, european, stderr = quotes.price.cpu(), quotes.price.cpu(), quotes.stderr
    columns = {"maturity": years, "strike": levels} | {f"price{band}": x for band, x in _bands(each).items()}
    for band, x in _bands(european).items():
        share = x / (market.discount * market.forward)[:, None] - intrinsic(k, one_sign(kind))
        volatility = implied_sd(share, k) / years.sqrt()
        columns[f"implied_volatility{band}"] = torch.where(share > _RESOLVED, volatility, math.nan)
    if stderr is not None:
        columns["stderr"] = stderr.cpu().square().sum(0).sqrt() / len(draws)
    return pd.DataFrame({name: x.expand_as(k).flatten().numpy() for name, x in columns.items()})


def _bands(prices: torch.Tensor) -> dict[str, torch.Tensor]:
    return {"": prices.mean(0), "_q05": prices.quantile(0.05, 0), "_q95": prices.quantile(0.95, 0)}
