"""The Monte Carlo error of a log evidence, and what evidences say about models."""

import bisect
import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from torchsej.inference.posterior import Posterior
from torchsej.inference.sampling.final_sample import RELIABLE_ESS

_JEFFREYS = ("barely worth mentioning", "substantial", "strong", "very strong", "decisive")


def jeffreys(log_bayes_factor: float) -> str:
    """Jeffreys' word for the size of a Bayes factor, either way: one grade for each half power of ten."""
    return _JEFFREYS[bisect.bisect([0.5, 1, 1.5, 2], abs(log_bayes_factor) / math.log(10))]


def evidence_error(posterior: Posterior) -> tuple[float, str]:
    """The root mean square error of `log_evidence`, and what it was judged from.

    The closing check is an independent estimate with a known error, so its distance from the reported figure
    counts too. The sampler's own figures cannot see mass that it has missed.
    """
    by_date, check = posterior.evidence, posterior.diagnostics.get("closing_check")
    if posterior.log_evidence is None:
        return math.nan, ""
    if check and (check["ess"] >= RELIABLE_ESS or check["replaced"]):
        seen = check["observations"]
        gap = posterior.log_evidence - by_date.increment.iloc[seen:].sum() - check["log_evidence"]
        since = _sampler_variance(posterior, slice(None)) - _sampler_variance(posterior, slice(seen))
        return math.sqrt(check["standard_error"] ** 2 + gap**2 + max(0.0, since)), "closing check"
    variance = _sampler_variance(posterior, slice(None))
    return math.sqrt(variance), "" if math.isnan(variance) else "sampler"


def _sampler_variance(posterior: Posterior, rows: slice) -> float:
    by_date, size = posterior.evidence.iloc[rows], posterior.diagnostics.get("draws", math.nan)
    if "lineages" in by_date:  # paths that are never revised: the estimate of Chan and Lai (2013)
        return max(1 / by_date.lineages.min() - 1 / size, 0.0)
    if "resamplings" not in by_date:
        return math.nan
    # Each stretch between resamplings is importance sampling from as many draws as the moves left distinct.
    weight_variance = size / posterior.evidence.ess.min() - 1
    stretches = (by_date.resamplings * weight_variance / by_date.variety).sum()
    return max(stretches + 1 / by_date.ess.iloc[-1] - 1 / size, 0.0)


def checked_weights(weights: Sequence[float] | Mapping[str, float] | None, names: list[str]) -> pd.Series:
    """Weights by run that sum to one; equal if none are given."""
    if isinstance(weights, Mapping):
        weights = [weights.get(name, math.nan) for name in names]
    values = np.ones(len(names)) if weights is None else np.asarray(weights, float)
    if values.shape != (len(names),) or not (np.isfinite(values).all() and values.min() >= 0 < values.sum()):
        raise ValueError(f"Give one weight, zero or more, for each of {', '.join(names)}, and not all zero.")
    return pd.Series(values / values.sum(), names)


def model_probabilities(log_evidence: pd.DataFrame, prior: pd.Series) -> pd.DataFrame:
    """In each row, over the columns that have an evidence."""
    odds = log_evidence + prior.map(lambda weight: math.log(weight) if weight else -math.inf)
    odds = np.exp(odds.sub(odds.max(axis=1), axis=0))
    return odds.div(odds.sum(axis=1), axis=0)
