"""The switching geometric Brownian motion of Hainaut and Moraux (2018, 3.2). Parameters are per year."""

from torch import Tensor
from torch.distributions import Distribution, Normal

from torchsej.models.fields import Params, State
from torchsej.models.laws.regimes import HiddenMarkov, brownian_priors, brownian_return, pick
from torchsej.models.risk_neutral.form import RiskNeutral
from torchsej.models.risk_neutral.switching import SwitchingForm


class SwitchingGBM(HiddenMarkov):
    """The price has drift `mu_i` and volatility `sigma_i` while a hidden Markov chain is in regime i.

    The chain starts from its stationary law, and moves from i to j at the yearly rate `q_ij`. The option
    `regimes` is from 1 to 64; from ten on, the rates are named `q_i_j`. The prior is conditioned on
    `sigma_1 <= sigma_2 <= ...` and renormalised, so that labels cannot switch. A date's `regime` is the one
    that gave its return, and the filtered means of `regime_1`, `regime_2`, ... are the regimes' chances.
    Hamilton's filter gives the exact likelihood, also for a subclass with another `observation`.
    """

    plain_returns = True

    def default_priors(self) -> dict[str, Distribution]:
        return self._switching_priors(brownian_priors())

    def observation(self, p: Params, state: State) -> Normal:
        mu, sigma = (pick(self._each(p, symbol), state.regime) for symbol in ("mu", "sigma"))
        return brownian_return(mu, sigma, self.dt)

    def long_run_figures(self, p: Params) -> dict[str, Tensor]:
        return self._long_run_volatilities(p, State())

    def risk_neutral(self) -> RiskNeutral:
        return SwitchingForm(self, self.names, self.generator)

    def derived(self, p: Params, state: State) -> dict[str, Tensor]:
        volatility = pick(self._each(p, "sigma"), state.regime).expand_as(p.sigma_1 + state.regime)
        return {"volatility": volatility} | super().derived(p, state)
