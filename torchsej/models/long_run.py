"""What each model's parameters imply for the long run, and for the tails of its jumps."""

from functools import singledispatch

import torch
from torch import Tensor

from torchsej.models.fields import Params, State
from torchsej.models.garch import Garch
from torchsej.models.hawkes import SEJD, SSEJD
from torchsej.models.heston import Heston
from torchsej.models.merton import Merton
from torchsej.models.model import Model
from torchsej.models.regimes import RegimeSwitching
from torchsej.models.self_exciting import SelfExciting
from torchsej.models.stochastic_volatility import StochasticVolatility
from torchsej.models.switching import SwitchingGBM


@singledispatch
def long_run(model: Model, p: Params) -> dict[str, Tensor]:
    """Name -> `[N, 1]`, for prepared parameters.

    A long-run volatility is the root of the stationary mean variance, per year, and is infinite where the
    model is explosive. A tail index is the rate at which the density of jump sizes decays on that side.
    """
    return {}


@long_run.register
def _self_exciting(model: SelfExciting, p: Params) -> dict[str, Tensor]:
    state = model.long_run_mean(p)
    tails = {"left_tail_index": 1 / (p.mu_d * p.nu), "right_tail_index": 1 / (p.mu_u * p.nu)}  # below (5)
    return _volatilities(model, p, state) | {"long_run_intensity": state.v2} | tails


@long_run.register
def _stochastic_volatility(model: StochasticVolatility, p: Params) -> dict[str, Tensor]:
    return _volatilities(model, p, State(log_variance=p.level + p.spread**2 / 2))


@long_run.register
def _garch(model: Garch, p: Params) -> dict[str, Tensor]:
    return _volatilities(model, p, State(variance=p.level))


@long_run.register
def _heston(model: Heston, p: Params) -> dict[str, Tensor]:
    return _volatilities(model, p, State(variance=p.theta))


@long_run.register
def _merton(model: Merton, p: Params) -> dict[str, Tensor]:
    return _volatilities(model, p, State())


@long_run.register
def _switching(model: SwitchingGBM, p: Params) -> dict[str, Tensor]:
    return _over_regimes(model, p, State())


@long_run.register
def _hawkes(model: SEJD, p: Params) -> dict[str, Tensor]:
    state = model.long_run_mean(p)
    volatilities = (
        _over_regimes(model, p, state) if isinstance(model, SSEJD) else _volatilities(model, p, state)
    )
    tails = {"left_tail_index": -p.rho_minus, "right_tail_index": p.rho_plus}
    return volatilities | {"long_run_intensity": state.intensity} | tails


def _volatilities(model: Model, p: Params, state: State) -> dict[str, Tensor]:
    """At a state that gives the variance its stationary mean."""
    return {
        f"long_run_{name}": x for name, x in model.derived(p, state).items() if name.endswith("volatility")
    }


def _over_regimes(model: RegimeSwitching, p: Params, state: State) -> dict[str, Tensor]:
    regimes = torch.arange(1, model.regimes + 1).to(p.sigma_1)
    variances = model.derived(p, state.replace(regime=regimes))["volatility"] ** 2
    return {"long_run_volatility": (model.stationary_law(p)[:, 0] * variances).sum(1, keepdim=True).sqrt()}
