"""What each way of pricing costs, roughly, so that too large a request is refused."""

from torchsej.limits import PATH_STEP_SECONDS, STEP_SECONDS, Cost
from torchsej.pricing.contracts import Market
from torchsej.pricing.dynamics import Dynamics

_CURVE_SECONDS = 1e-3  # the transform of one parameter set at one maturity
_CONTRACT_SECONDS, _CONTRACT_BYTES = 1e-4, 16_000  # the quadrature weights of one maturity and strike
_PRICE_SECONDS, _PRICE_BYTES = 2e-7, 64  # one price, with its temporaries
_PAYOFF_SECONDS, _PATH_BYTES = 1e-8, 64  # one path at one maturity


def of_transform(rows: int, maturities: int, strikes: int) -> Cost:
    """Of Fourier inversion for `rows` parameter sets."""
    by_maturity = rows * _CURVE_SECONDS + strikes * (_CONTRACT_SECONDS + rows * _PRICE_SECONDS)
    return Cost(maturities * by_maturity, strikes * (_CONTRACT_BYTES + rows * maturities * _PRICE_BYTES))


def of_paths(rows: int, paths: int, steps: float, maturities: int, held: int = 1) -> Cost:
    """Of simulating `paths` for each of `rows` parameter sets, with those of `held` sets kept at once."""
    seconds = steps * (STEP_SECONDS + rows * paths * PATH_STEP_SECONDS)
    return Cost(seconds, held * paths * maturities * _PATH_BYTES)


def of_payoffs(rows: int, paths: int, maturities: int, strikes: int) -> Cost:
    """Of averaging a payoff over the paths, once for each strike."""
    seconds = strikes * (STEP_SECONDS + rows * paths * maturities * _PAYOFF_SECONDS)
    return Cost(seconds, rows * maturities * strikes * _PRICE_BYTES)


def require(cost: Cost, dynamics: Dynamics, market: Market, strikes: int = 0, paths: int = 0) -> None:
    """Refuse a `cost` that is over the limits, with the sizes that make it up."""
    sizes = {
        "parameter draws": len(dynamics),
        "maturities": len(market.maturities),
        "strikes": strikes,
        "paths": paths,
    }
    listed = ", ".join(f"{size:,} {name}" for name, size in sizes.items() if size > 1) or "one option"
    cure = "Ask for fewer" + (", or for a shorter maturity or fewer steps." if paths else ".")
    longest = float(market.maturities.detach().max())
    cost.require(f"Pricing {listed} over {longest:.3g} years", cure, dynamics.device)
