"""Noise and speed of the switching and Hawkes filters, at the estimates of Hainaut and Moraux (2018)."""

import time
from typing import Any

import torch

import torchsej as sej
from experiments.benchmarks import Rows


def by_regime(**symbols: tuple[float, ...]) -> dict[str, float]:
    """`mu_1`, `mu_2`, ... from `mu=(...)`."""
    return {f"{symbol}_{i}": x for symbol, values in symbols.items() for i, x in enumerate(values, 1)}


WINDOW = {"start": "2000-05-12", "end": "2016-05-10"}
RATES = {"q_12": 5.8929, "q_13": 0.4568, "q_21": 6.003, "q_23": 1.5402, "q_31": 0.3662, "q_32": 6.2149}
ESTIMATES = {
    "switching-gbm": RATES | by_regime(mu=(0.2346, -0.081, -0.3872), sigma=(0.0924, 0.1821, 0.4228)),
    "sejd": {"mu": 0.1118, "sigma": 0.1172, "theta": 6.89, "alpha": 8.52, "eta": 549.24}
    | {"p": 0.38, "rho_plus": 75.85, "rho_minus": -69.18},
    "ssejd": RATES
    | by_regime(mu=(0.1235, -0.0784, -0.4315), sigma=(0.0924, 0.1773, 0.3638), theta=(2.92, 3.6, 39.4))
    | {"alpha": 29.37, "eta": 675.95, "p": 0.36, "rho_plus": 72.38, "rho_minus": -58.34},
}
PAPERS = {"proposal": "bootstrap", "resampling": "stratified", "ess_threshold": 1.0}
CASES: list[tuple[str, str, dict[str, Any]]] = [
    ("ssejd", "default", {"particles": 500}),
    ("ssejd", "default", {"particles": 128}),
    ("ssejd", "auxiliary", {"particles": 500, "auxiliary": True}),
    ("ssejd", "bootstrap, always resampling", {"particles": 500, **PAPERS}),
    ("sejd", "default", {"particles": 500}),
    ("sejd", "bootstrap, always resampling", {"particles": 500, **PAPERS}),
    ("switching-gbm", "exact", {}),
]


def repeated(params: dict[str, float], runs: int) -> dict[str, torch.Tensor]:
    """A batch of equal rows, whose filters are independent."""
    return {name: torch.full((runs,), value, dtype=torch.float64) for name, value in params.items()}


def measure(runs: int = 100) -> Rows:
    returns = sej.load_returns("sp500", start=WINDOW["start"], end=WINDOW["end"])
    for name, label, options in CASES:
        pf, params = sej.ParticleFilter(sej.get_model(name), **options), repeated(ESTIMATES[name], runs)
        pf(returns[:2], params, seed=0)  # compiles
        began = time.perf_counter()
        estimates = pf(returns, params, seed=0).log_likelihood
        milliseconds = 1000 * (time.perf_counter() - began) / runs
        what = f"`{name}`, {label}" + f", M = {pf.particles}" * ("particles" in options)
        yield what, f"log-likelihood {estimates.mean():.2f}, sd {estimates.std():.2f}; {milliseconds:.1f} ms"
