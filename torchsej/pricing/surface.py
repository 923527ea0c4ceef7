"""A surface of prices and implied volatilities, averaged over a posterior."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch

from torchsej.models.model import Model
from torchsej.models.risk_neutral.form import Affine
from torchsej.pricing.black_scholes import implied_sd, intrinsic
from torchsej.pricing.contracts import Market, one_sign, positive_list
from torchsej.pricing.draws import Draws
from torchsej.pricing.price import price

_RESOLVED = 1e-8  # a time value below this share of the forward is too near the pricer's error to invert


def default_method(model: Model) -> str:
    return "fourier" if isinstance(model.risk_neutral(), Affine) else "monte-carlo"


def posterior_surface(
    model: Model,
    draws: Draws,
    premia: Mapping[str, float],
    *,
    spot: float,
    strikes: Any,
    maturities: Any,
    rate: float,
    dividend: float,
    kind: str,
    **options: Any,
) -> pd.DataFrame:
    """By maturity and strike, the mean `price` over the draws and its `implied_volatility`.

    Each has a band `_q05` to `_q95`, and a simulation adds `stderr`. `options` go to `price`.
    """
    draws.require_bearable(model, premia)
    nearest, moved = draws.nearest_premia(model, premia)
    if moved.any():
        warnings.warn(
            f"{int(moved.sum())} of {len(draws)} draws take smaller risk premia, since these are near or "
            "beyond the edge of their admissible range.",
            stacklevel=2,
        )
    terms: dict[str, Any] = {"spot": spot, "maturities": maturities, "rate": rate, "dividend": dividend}
    quotes = price(
        model, draws.params, draws.state, strikes=strikes, kind=kind, premia=nearest, **terms, **options
    )
    market, levels = Market.of(**terms), positive_list("strike", strikes)
    years, k, each = (
        market.maturities[:, None],
        torch.log(levels / market.forward[:, None]),
        quotes.price.cpu(),
    )
    prices = {"": each.mean(0), "_q05": each.quantile(0.05, 0), "_q95": each.quantile(0.95, 0)}
    columns = {"maturity": years, "strike": levels} | {f"price{band}": x for band, x in prices.items()}
    for band, x in prices.items():
        value = x / (market.discount * market.forward)[:, None] - intrinsic(k, one_sign(kind))
        volatility = implied_sd(value, k) / years.sqrt()
        columns[f"implied_volatility{band}"] = torch.where(value > _RESOLVED, volatility, math.nan)
    if quotes.stderr is not None:
        columns["stderr"] = quotes.stderr.cpu().square().sum(0).sqrt() / len(draws)
    return pd.DataFrame({name: x.expand_as(k).flatten().numpy() for name, x in columns.items()})
