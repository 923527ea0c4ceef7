"""When the truth is drawn from the prior, an interval holds it as often as it says."""

import math
from pathlib import Path

import numpy as np
import pytest
import yaml

import torchsej as sej

SV_PRIORS = {
    "mu": "Normal(0, 0.001)",
    "alpha": "Uniform(-1, -0.85)",
    "beta": "Uniform(0.89, 0.92)",
    "sigma": "Uniform(0.1, 0.6)",
}
SE_PRIORS = yaml.safe_load((Path(__file__).parents[2] / "configs" / "se-m4.yaml").read_text())["priors"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "priors", "datasets"), [("sv", SV_PRIORS, 960), ("se-m4", SE_PRIORS, 30)])
def test_credible_intervals_cover_at_their_stated_rate(name, priors, datasets):
    model, ranks = sej.get_model(name, priors=priors), []
    for seed in range(datasets):
        truth = model.sample_prior(1, seed=1000 + seed)
        if not all(model.admissible(model.bind(truth)).values()):
            continue
        returns = sej.simulate(model, truth, 120, seed=seed).returns[0]
        posterior = sej.learn(model, returns, seed=seed)
        ranks.append(
            [float(posterior.weights @ (posterior.params[key] < truth[key]).double()) for key in truth]
        )
    for level in (0.5, 0.9):
        covered = (np.abs(np.array(ranks) - 0.5) < level / 2).mean(1)  # the datasets are independent
        error = max(covered.std(ddof=1), math.sqrt(level * (1 - level) / len(truth))) / math.sqrt(
            len(covered)
        )
        print(f"{name}: {level:.0%} intervals cover {covered.mean():.1%} ± {error:.1%}")
        assert abs(covered.mean() - level) < (2 if level == 0.9 else 3) * error
