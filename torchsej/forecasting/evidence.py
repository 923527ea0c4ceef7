"""The Monte Carlo error of a log evidence, Jeffreys' grades and posterior model probabilities."""

import bisect
import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from torchsej.inference.methods.verdicts import RELIABLE_ESS
from torchsej.inference.posterior import PosteriorData

_JEFFREYS = ("barely worth mentioning", "substantial", "strong", "very strong", "decisive")


def jeffreys(log_bayes_factor: float) -> str:
    """Jeffreys' word for the size of a Bayes factor, either way: one grade for each half power of ten."""
    return _JEFFREYS[bisect.bisect([0.5, 1, 1.5, 2], abs(log_bayes_factor) / math.log(10))]


def evidence_error(posterior: PosteriorData) -> tuple[float, str]:
    """The root mean square error of `log_evidence`, and what it was judged from.

    That is the closing check if its sample is the posterior, and otherwise the sampler's own figure, with
    the distance to any reliable check. Neither can see mass that both have missed.
    """
    check = posterior.diagnostics.get("closing_check")
    if posterior.log_evidence is None:
        return math.nan, ""
    if (
        check
        and check["observations"] == len(posterior.returns)
        and (check["ess"] >= RELIABLE_ESS or check["replaced"])
    ):
        return math.hypot(
            check["standard_error"], posterior.log_evidence - check["log_evidence"]
        ), "closing check"
    error = float(posterior.evidence.get("log_evidence_error", pd.Series([math.nan])).iloc[-1])
    return error, "" if math.isnan(error) else "sampler"


def checked_weights(weights: Sequence[float] | Mapping[str, float] | None, names: list[str]) -> pd.Series:
    """Weights by run that sum to one; equal if none are given."""
    if isinstance(weights, Mapping):
        weights = [weights.get(name, math.nan) for name in names]
    values = np.ones(len(names)) if weights is None else np.asarray(weights, float)
    if values.shape != (len(names),) or not (np.isfinite(values).all() and values.min() >= 0 < values.sum()):
        raise ValueError(f"Give one weight, zero or more, for each of {', '.join(names)}, and not all zero.")
    return pd.Series(values / values.sum(), names)


def model_probabilities(log_evidence: pd.DataFrame, prior: pd.Series) -> pd.DataFrame:
    """Posterior model probabilities in each row, over the columns that have an evidence."""
    odds = log_evidence + prior.map(lambda weight: math.log(weight) if weight else -math.inf)
    odds = np.exp(odds.sub(odds.max(axis=1), axis=0))
    return odds.div(odds.sum(axis=1), axis=0)
