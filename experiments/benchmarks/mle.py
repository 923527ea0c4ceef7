"""Maximum likelihood for SE-M1 on 1980-2012, from two starts."""

import math
from functools import partial

import torch

import torchsej as sej
from experiments.benchmarks import Rows
from experiments.benchmarks.setting import PARAMS, timed
from experiments.benchmarks.twisted import MEAN


def measure() -> Rows:
    model, returns = sej.get_model("se-m1"), sej.load_returns("sp500", start="1980-01-03", end="2012-12-31")
    for label, start in (("the paper's estimates", PARAMS["se-m1"]), ("the posterior mean", MEAN)):
        seconds, fit = timed(partial(sej.learn, model, returns, method="mle", initial=start, seed=0), 1)
        params = {key: torch.full((16,), value) for key, value in start.items()}
        first = sej.ParticleFilter(model, 1024, twisted=True)(returns, params, seed=0).log_likelihood
        yield (
            f"`se-m1`, 1980-2012, from {label}",
            f"{seconds:.0f} s, {fit.diagnostics['rounds']} rounds; log-likelihood from "
            f"{first.logsumexp(0) - math.log(len(first)):.1f} to {fit.diagnostics['log_likelihood']:.1f}",
        )
