"""Black-Scholes prices and implied volatilities. Arguments broadcast, and results are float64 tensors.

Inside, an option is its `time_value`: the undiscounted price of the out-of-the-money option of its strike,
over the forward. It depends on `k = log(strike / forward)` and `sd = volatility * sqrt(maturity)` alone.
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchsej.pricing.arguments import numbers, positive, sign_of

_ROOT_HALF, _ROOT_TWO_PI = math.sqrt(0.5), math.sqrt(2 * math.pi)


def black_scholes(
    volatility: Any,
    *,
    spot: Any,
    strike: Any,
    maturity: Any,
    rate: Any = 0.0,
    dividend: Any = 0.0,
    kind: Any = "call",
) -> Tensor:
    """The price of a European option. Rates are continuously compounded, and `maturity` is in years."""
    sigma = numbers("volatility", volatility)
    if (sigma < 0).any():
        raise ValueError(f"A volatility cannot be negative, but one is {float(sigma.detach().min()):g}.")
    sigma, k, years, scale, sign = _standardise(sigma, spot, strike, maturity, rate, dividend, kind)
    return scale * black(k, sigma * years.sqrt(), sign)


def implied_volatility(
    price: Any,
    *,
    spot: Any,
    strike: Any,
    maturity: Any,
    rate: Any = 0.0,
    dividend: Any = 0.0,
    kind: Any = "call",
) -> Tensor:
    """The volatility at which `black_scholes` gives `price`.

    A price outside the no-arbitrage bounds gives NaN, and one warning counts such prices.
    """
    given = numbers("price", price)
    given, k, years, scale, sign = _standardise(given, spot, strike, maturity, rate, dividend, kind)
    floor = intrinsic(k, sign)
    value = given / scale - floor
    rounding = (value.abs() < 2e-15 * (1 + floor)) & (floor > 0)
    value = torch.where(rounding, 0.0, value)
    sd = implied_sd(value, k)
    if count := int(sd.isnan().sum()):
        below, missing = int((value < 0).sum()), int(value.isnan().sum())
        causes = {
            "below intrinsic value": below,
            "at or above the upper bound": count - below - missing,
            "missing": missing,
        }
        listed = ", ".join(f"{number} {cause}" for cause, number in causes.items() if number)
        warnings.warn(f"No implied volatility for {count} of {sd.numel()} prices: {listed}.", stacklevel=2)
    return sd / years.sqrt()


def intrinsic(k: Tensor, sign: Tensor | float) -> Tensor:
    """What an option is worth beyond its time value, over the forward. The call is the one out at k = 0."""
    return torch.where((k < 0) == (sign > 0), -sign * torch.expm1(k), 0.0)


def time_value(k: Tensor, sd: Tensor) -> Tensor:
    return black(k, sd, torch.where(k < 0, -1.0, 1.0))


def vega(k: Tensor, sd: Tensor) -> Tensor:
    """The derivative of the time value in `sd`."""
    return torch.exp(-((sd / 2 - k / sd) ** 2) / 2) / _ROOT_TWO_PI


def implied_sd(value: Tensor, k: Tensor) -> Tensor:
    """The inverse of `time_value`, and NaN outside its range.

    The log of the value is concave in sd, so Newton's method climbs to the root from any lower bound.
    """
    share, distance = torch.broadcast_tensors(value / torch.exp(k.clamp(max=0)), k.abs())
    solvable = (share > 0) & (share < 1)
    target = torch.where(solvable, share, 0.5)
    with torch.no_grad():
        quantile = torch.special.ndtri(target)
        sd = torch.maximum(quantile + torch.sqrt(quantile**2 + 2 * distance), _ROOT_TWO_PI * target)
        for _ in range(60):
            change = _newton(sd, distance, target)
            sd = sd + change
            if not (change > 1e-9 * sd).any():
                break
    sd = sd + _newton(sd, distance, target)  # also carries the gradient
    return torch.where(solvable, sd, torch.where(share == 0, 0.0, math.nan))


def _newton(sd: Tensor, k: Tensor, target: Tensor) -> Tensor:
    """The step for a call with k >= 0, by scaled error functions, which do not underflow."""
    d1, erfcx = sd / 2 - k / sd, torch.special.erfcx
    scaled = ((erfcx(-d1 * _ROOT_HALF) - erfcx((sd - d1) * _ROOT_HALF)) / 2).clamp(min=1e-300)
    return (torch.log(target) - torch.log(scaled) + d1**2 / 2) * scaled * _ROOT_TWO_PI


def black(k: Tensor, sd: Tensor, sign: Tensor) -> Tensor:
    """The undiscounted call (`sign` 1) or put (-1), over the forward."""
    sd = sd.clamp(min=1e-100)
    d1, scale = sd / 2 - k / sd, -sign.to(k.dtype) * _ROOT_HALF
    return (sign / 2 * (torch.erfc(scale * d1) - torch.exp(k) * torch.erfc(scale * (d1 - sd)))).abs()


def _standardise(
    first: Tensor, spot: Any, strike: Any, maturity: Any, rate: Any, dividend: Any, kind: Any
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """`first`, k, the maturity, the discounted forward and the kind's sign, in one shape."""
    given = [first, positive("spot", spot), positive("strike", strike), positive("maturity", maturity)]
    given += [numbers("rate", rate), numbers("dividend", dividend), sign_of(kind)]
    try:
        first, s, x, years, r, q, sign = torch.broadcast_tensors(*(value.to(first.device) for value in given))
    except RuntimeError:
        raise ValueError(
            f"The arguments' shapes {[list(value.shape) for value in given if value.ndim]} do not broadcast. "
            "For a surface, give the maturities as a column."
        ) from None
    return first, torch.log(x / s) - (r - q) * years, years, s * torch.exp(-q * years), sign
