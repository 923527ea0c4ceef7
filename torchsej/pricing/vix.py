"""The model's own volatility index."""

from typing import Any

import torch
from torch import Tensor

from torchsej.models.model import Model
from torchsej.models.risk_neutral.form import Affine
from torchsej.pricing import costs
from torchsej.pricing.contracts import Market, positive
from torchsej.pricing.dynamics import Dynamics, Values
from torchsej.pricing.simulation.paths import PATHS, Sampling, path_blocks
from torchsej.progress import progress

_COMPLEX_STEP = 1e-4


@progress("Computing the VIX")
def vix(
    model: Model,
    params: Values,
    state: Values | None = None,
    *,
    premia: Values | None = None,
    days: Any = 30,
    paths: int = PATHS,
    seed: int | None = None,
) -> Tensor:
    """`[N]`, in index points: 100 times the root of the risk-neutral variance over `days` calendar days.

    As for the CBOE's index, that variance is `-2 E[log(S / F)] / T`, the price of a strip of options. A
    model with no transform is simulated, with `paths` and `seed`.
    """
    dynamics, years = Dynamics.of(model, params, state, premia), positive("number of days", days) / 365
    if years.numel() != 1:
        raise ValueError(f"days must be one number, not {years.numel()}.")
    market = Market.of(1.0, years, 0.0, 0.0, dynamics.device)
    if isinstance(dynamics.form, Affine):
        z = torch.tensor([1j * _COMPLEX_STEP], dtype=torch.complex128, device=dynamics.device)
        mean = dynamics.transform(z, market.maturities, 1e-10 * _COMPLEX_STEP).angle() / _COMPLEX_STEP
    else:
        sampling = Sampling(paths)
        costs.require(sampling.cost(dynamics, market.maturities), dynamics, market, paths=paths)
        ratios = (block.terminal for block in path_blocks(dynamics, market, sampling, seed))
        mean = torch.cat([(torch.log(ratio) - (ratio - 1)).mean(-1) for ratio in ratios])
    return 100 * torch.sqrt((-2 * mean.flatten() / market.maturities).clamp(min=0))
