"""Parameters and a state for every model, and calls at a spot of 100 that were priced elsewhere."""

from dataclasses import dataclass

import torch

import torchsej as sej
from tests.known import SE_PAPER

RATES = {"q_12": 5.8929, "q_13": 0.4568, "q_21": 6.003, "q_23": 1.5402, "q_31": 0.3662, "q_32": 6.2149}
SIGMAS = {"sigma_1": 0.0924, "sigma_2": 0.1773, "sigma_3": 0.3638}
SSEJD = {**RATES, **SIGMAS, "theta_1": 2.92, "theta_2": 3.6, "theta_3": 39.4, "alpha": 29.37, "eta": 675.95}
SSEJD |= {"p": 0.36, "rho_plus": 72.38, "rho_minus": -58.34}
SEJD = {"sigma": 0.1172, "theta": 6.89, "alpha": 8.52, "eta": 549.24, "p": 0.38}
SEJD |= {"rho_plus": 75.85, "rho_minus": -69.18}
HESTON = {"kappa": 1.5, "theta": 0.04, "sigma": 0.3, "rho": -0.7}
JUMPS = {"jump_rate": 3.0, "jump_mean": -0.04, "jump_sd": 0.05}
SV = {"alpha": -0.46, "beta": 0.95, "sigma": 0.2}
GJR = {"mu": 3e-4, "omega": 2e-6, "alpha": 0.02, "gamma": 0.1, "beta": 0.9, "nu": 8.0, "skew": -0.15}


def without(params, *names):
    return {name: value for name, value in params.items() if name not in names}


_CALM, _SE_PREMIA = {"v1": 0.02, "v2": 2.0}, {"gamma_J": 3.85, "gamma_V": -8.42}

#: name -> parameters, state, premia
AFFINE = {
    "se-m1": (SE_PAPER, _CALM, _SE_PREMIA),
    "se-m2": (without(SE_PAPER, "sigma12"), _CALM, _SE_PREMIA),
    "se-m3": (without(SE_PAPER, "kappa2", "sigma2"), _CALM, _SE_PREMIA),
    "se-m4": (without(SE_PAPER, "sigma12", "kappa2", "sigma2"), _CALM, _SE_PREMIA),
    "heston": (HESTON, {"variance": 0.03}, {"gamma_V": -2.0}),
    "bates": (HESTON | JUMPS, {"variance": 0.03}, {"gamma_V": -2.0}),
    "merton-sv": (without(HESTON, "rho") | JUMPS, {"variance": 0.03}, {"gamma_V": 1.0}),
    "merton": ({"sigma": 0.15, **JUMPS}, {}, {}),
    "switching-gbm": (RATES | SIGMAS, {"regime": 1}, {}),
    "sejd": (SEJD, {"intensity": 30.0}, {}),
    "ssejd": (SSEJD, {"regime": 3, "intensity": 20.0}, {}),
}
EVERY = AFFINE | {
    "sv": (SV, {"log_variance": -9.0}, {}),
    "svj": (SV | {"jump_prob": 0.02, "jump_mean": -0.03, "jump_sd": 0.02}, {"log_variance": -9.0}, {}),
    "garch": ({"mu": 3e-4, "omega": 1e-6, "alpha": 0.06, "beta": 0.93}, {"variance": 1e-4}, {}),
    "svlt": (SV | {"nu": 8.0, "rho": -0.7}, {"log_variance": -9.0}, {}),
    "gjr": (GJR, {"variance": 1e-4}, {}),
}


def on(name, function=sej.price, **arguments):
    """Call a pricing function at a model's entry in `EVERY`."""
    params, state, premia = EVERY[name]
    return function(sej.get_model(name), params, state, **{"premia": premia} | arguments)


@dataclass
class Known:
    model: str
    params: dict
    state: dict
    rate: float
    maturity: float
    strikes: list
    prices: list
    dividend: float = 0.0
    tolerance: float = 1e-6

    def price(self, **options):
        market = {"spot": 100, "maturities": [self.maturity], "rate": self.rate, "dividend": self.dividend}
        model = sej.get_model(self.model)
        return sej.price(model, self.params, self.state, strikes=self.strikes, **market, **options)

    def errors(self, quotes):
        return (quotes.price[0, 0] - torch.tensor(self.prices, dtype=torch.float64)).abs()


def heston(variance, kappa, theta, sigma, rho):
    return "heston", {"kappa": kappa, "theta": theta, "sigma": sigma, "rho": rho}, {"variance": variance}


_SE, _SE_STRIKES = ("se-m1", SE_PAPER, {"v1": 0.02, "v2": 1}), [85, 100, 110]
_SE_HIGH = "se-m1", SE_PAPER, {"v1": 0.09, "v2": 8}
_SECOND, _THIRD = (("ssejd", SSEJD, {"regime": i, "intensity": SSEJD[f"theta_{i}"]}) for i in (2, 3))
_MERTON = "merton", {"sigma": 0.15, "jump_rate": 0.1, "jump_mean": -0.9, "jump_sd": 0.45}, {}
_KOU = {"sigma": 0.16, "theta": 1, "alpha": 1, "eta": 0, "p": 0.4, "rho_plus": 10, "rho_minus": -5}
_GAMMA = dict.fromkeys(("kappa1", "theta1", "sigma11", "rho"), 0) | {"eta": 0.12, "omega": -0.14, "nu": 0.2}
VARIANCE_GAMMA = "se-m4", _GAMMA, {"v1": 0, "v2": 1}
_FANG = heston(0.0175, 1.5768, 0.0398, 0.5751, -0.5711)
_LEWIS = [26.774758744, 20.933349001, 16.070154917, 12.132211517, 9.024913483]
_ANDERSEN = [44.32997507, 13.08467014, 0.29577444]

KNOWN = {
    "se-m1, a month": Known(*_SE, 0.04, 30 / 365, _SE_STRIKES, [15.292192, 1.877259, 0.004813]),
    "se-m1, a year": Known(*_SE, 0.04, 1, _SE_STRIKES, [19.645431, 8.814226, 4.044828]),
    "se-m1, excited": Known(*_SE_HIGH, 0.04, 30 / 365, _SE_STRIKES, [15.500182, 3.725623, 0.580722]),
    "ssejd 2, a quarter": Known(*_SECOND, 0.01, 0.25, [100, 105], [3.784979, 1.873481]),
    "ssejd 2, a year": Known(*_SECOND, 0.01, 1, [100, 105], [8.186774, 6.049076]),
    "ssejd 3, a quarter": Known(*_THIRD, 0.01, 0.25, [100, 105], [6.242219, 4.186233]),
    "ssejd 3, a year": Known(*_THIRD, 0.01, 1, [100, 105], [9.923811, 7.797557]),
    # Often quoted as 4.391243. Merton's series, which test_fourier sums, gives 4.3912457.
    "Merton": Known(*_MERTON, 0.05, 0.25, [100], [4.391246]),
    "Kou": Known("sejd", _KOU, {"intensity": 1}, 0.05, 0.5, [98], [9.14732], tolerance=5e-6),
    "variance gamma, short": Known(*VARIANCE_GAMMA, 0.1, 0.1, [90], [10.993703]),
    "variance gamma, a year": Known(*VARIANCE_GAMMA, 0.1, 1, [90], [19.099355]),
    "Lewis": Known(*heston(0.04, 4, 0.25, 1, -0.5), 0.01, 1, [80, 90, 100, 110, 120], _LEWIS, 0.02),
    "Lewis, short": Known(*heston(0.01, 4, 0.25, 1, -0.5), 0.01, 0.01, [100], [0.467782672], 0.02),
    "Fang and Oosterlee, 1": Known(*_FANG, 0, 1, [100], [5.785155434]),
    "Fang and Oosterlee, 10": Known(*_FANG, 0, 10, [100], [22.318945791]),
    "Andersen": Known(*heston(0.04, 0.5, 0.04, 1, -0.9), 0, 10, [60, 100, 140], _ANDERSEN),
    "Broadie and Kaya": Known(*heston(0.010201, 6.21, 0.019, 0.61, -0.7), 0.0319, 1, [100], [6.80611331]),
    "Kahl and Jäckel": Known(*heston(0.16, 1, 0.16, 2, -0.8), 0, 10, [200], [4.952115]),
    "a week": Known(*heston(0.04, 1.5, 0.04, 0.3, -0.7), 0.05, 0.02, [100], [1.1775], tolerance=5e-5),
}
