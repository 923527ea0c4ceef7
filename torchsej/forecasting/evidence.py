"""The evidence by which runs are ranked and averaged, Jeffreys' grades and posterior model probabilities."""

import bisect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from torchsej.forecasting.by_date import draws_before_each_return
from torchsej.forecasting.one_step import log_scores
from torchsej.forecasting.outcome import Outcome
from torchsej.inference.methods.verdicts import RELIABLE_ESS
from torchsej.inference.posterior import PosteriorData
from torchsej.models.measures.measured import Measured
from torchsej.threads import torch_threads

_JEFFREYS = ("barely worth mentioning", "substantial", "strong", "very strong", "decisive")


@dataclass(frozen=True)
class ReturnsEvidence:
    """The log predictive likelihood of a run's returns, in all and up to each date; NaN if it has none."""

    log_evidence: float
    error: float
    error_from: str
    by_date: np.ndarray


@torch.no_grad()
def returns_evidence(posterior: PosteriorData) -> ReturnsEvidence:
    """The sum of the log densities of the returns, each given all the data before it.

    That is the run's own evidence, unless it observed measures of volatility. Its own then includes their
    weighted densities and a correction, which differ by model and say nothing of the returns.
    """
    if not isinstance(posterior.model, Measured):
        total = math.nan if posterior.log_evidence is None else posterior.log_evidence
        return ReturnsEvidence(total, *evidence_error(posterior), posterior.evidence.log_evidence.to_numpy())
    if not posterior.draws_by_date:
        return ReturnsEvidence(math.nan, math.nan, "", np.full(len(posterior.returns), math.nan))
    outcome, before = Outcome.of(posterior), draws_before_each_return(posterior, "I", 0)
    half = replace(before, draws={name: x[:, ::2] for name, x in before.draws.items()})
    with torch_threads(1):
        whole, part = (
            torch.cat(
                [log_scores(outcome, x.params, x.state, x.rows, x.points) for x in draws.blocks(outcome)]
            )
            for draws in (before, half)
        )
    # The distance from half of a date's draws to all of them estimates that date's error. The log of a noisy
    # density is also too low by half its variance. The sampler's own error is shared by all the dates.
    variance = float((part - whole).square().sum())
    error = math.hypot(math.sqrt(variance), variance / 2, np.nan_to_num(evidence_error(posterior)[0]))
    return ReturnsEvidence(float(whole.sum()), error, "log scores", whole.cumsum(0).numpy())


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
