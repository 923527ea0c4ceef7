"""A posterior's draws for ArviZ, which is an optional extra."""

from typing import Any

import torch

from torchsej.filters.resampling import systematic
from torchsej.inference.posterior import PosteriorData
from torchsej.seeds import make_generator


def to_arviz(posterior: PosteriorData, seed: int) -> Any:
    """Weighted draws become one chain of as many as their ESS, so that ArviZ does not overrate them."""
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ. Install it with `pip install arviz`.") from None
    weights, chains = posterior.weights.cpu(), posterior.diagnostics.get("chains")
    rows = torch.arange(len(weights))
    if not chains:
        generator = make_generator(seed, "arviz")
        rows = systematic(weights, max(round(1 / float(weights.square().sum())), 1), generator)
        rows = rows[torch.randperm(len(rows), generator=generator)]
    draws = {
        name: posterior.params[name].cpu()[rows].reshape(chains or 1, -1).numpy()
        for name in posterior.model.free_priors
    }
    before_version_1 = arviz.__version__.startswith("0.")
    return arviz.from_dict(posterior=draws) if before_version_1 else arviz.from_dict({"posterior": draws})
