"""`compare`: which model the returns favour, and since when (Fulop, Li and Yu, 3.2)."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from itertools import permutations
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchsej.evaluation.nested import restriction_between, savage_dickey
from torchsej.forecasting.evidence import checked_weights, evidence_error, jeffreys, model_probabilities
from torchsej.forecasting.rivals import by_data, forecast_columns, no_bayes_factor, posteriors
from torchsej.inference.posterior import PosteriorData

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NESTED = ["run", "restriction", "log_bayes_factor", "error", "upper_bound", "from_evidence"]


class Comparison(pd.DataFrame):
    """One row per run: `log_evidence` and its `error`, and the `log_bayes_factor` against the best run.

    The `error` combines the closing check's standard error with any distance between its estimate and the
    reported one. Without a reliable check it is the sampler's own, and `error_from` says which. The figures
    by date are sequential ones. On Jeffreys' scale a log Bayes factor is substantial from 1.15, strong from
    2.3, very strong from 3.45 and decisive from 4.6.

    Attributes:
        log_bayes_factors: by date, each run against the first that has an evidence by date.
        probabilities: by date, the posterior probability of each model.
        nested: Savage-Dickey ratios, each for the restricted model.
        notes: what to know before relying on the table.
    """

    _metadata = ["log_bayes_factors", "probabilities", "nested", "notes"]  # noqa: RUF012

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """The Bayes factors and the model probabilities by date."""
        from torchsej.forecasting.charts import comparison_chart

        return comparison_chart(self, figure)


def compare(
    *runs: Any,
    prior: Sequence[float] | Mapping[str, float] | None = None,
    restrict: Mapping[str, float] | None = None,
) -> Comparison:
    """Compare models by their evidence.

    Args:
        runs: posteriors from the same observations: one by one, as a list, or as a dict by name.
        prior: the models' prior odds; otherwise equal.
        restrict: parameter -> value, to be judged by the Savage-Dickey ratio in each run that learned them.
    """
    found = posteriors(runs)
    if len(groups := by_data(found)) > 1:
        forecast_columns(found, None)  # which names the fault if even their returns differ
        raise ValueError(f"{no_bayes_factor(found, groups)} Compare their forecasts, with evaluate.")
    return compare_within_groups(found, prior, restrict)


def compare_within_groups(
    found: Mapping[str, PosteriorData],
    prior: Sequence[float] | Mapping[str, float] | None,
    restrict: Mapping[str, float] | None,
) -> Comparison:
    """As `compare`, but each run is set against those alone that observed the same data, if there are any.

    The figures by date are those of the largest such group.
    """
    odds, groups = checked_weights(prior, list(found)), by_data(found)
    rivals = [group for group in groups if len(group) > 1 or len(groups) == 1]
    evidence = pd.Series({name: run.log_evidence for name, run in found.items()}, dtype=float)
    errors = pd.DataFrame(map(evidence_error, found.values()), list(found), ["error", "error_from"])
    factors, chances = evidence * math.nan, evidence * math.nan
    for group in rivals:
        factors[group] = evidence[group] - evidence[group].max()
        chances[group] = model_probabilities(evidence[group].to_frame().T, odds[group]).iloc[0]
    table = Comparison(
        {
            "log_evidence": evidence,
            **errors,
            "log_bayes_factor": factors,
            "probability": chances,
            "evidence_against": [jeffreys(factor) if factor < 0 else "" for factor in factors],
            "converged": [run.converged for run in found.values()],
        }
    )
    table.index.name = "run"
    index, largest = next(iter(found.values())).returns.index, max(rivals, key=len, default=[])
    by_date = pd.DataFrame({name: found[name].evidence.log_evidence.to_numpy() for name in largest}, index)
    by_date = by_date.loc[:, by_date.notna().all()]
    table.log_bayes_factors = by_date.sub(by_date.iloc[:, 0], axis=0) if by_date.size else by_date
    table.probabilities = model_probabilities(by_date, odds[by_date.columns])
    table.nested = pd.DataFrame(_nested(found, rivals, restrict or {}), columns=_NESTED)
    table.notes = [no_bayes_factor(found, groups)] * (len(groups) > 1) + list(_notes(found))
    table.notes += [note for group in rivals for note in _ties(table.loc[group])]
    return table


def _nested(
    runs: Mapping[str, PosteriorData], groups: list[list[str]], asked: Mapping[str, float]
) -> Iterator[dict[str, Any]]:
    cases = []
    for name, rival in (pair for group in groups for pair in permutations(group, 2)):
        full, other = runs[name], runs[rival]
        if restriction := restriction_between(full.model, other.model):
            ours, theirs = (math.nan if x is None else x for x in (full.log_evidence, other.log_evidence))
            cases.append((name, restriction, theirs - ours))
    if asked:
        able = [name for name, run in runs.items() if set(asked) <= set(run.model.free_priors)]
        cases += [(name, dict(asked), math.nan) for name in able or list(runs)[:1]]  # which then says why not
    for name, restriction, direct in cases:
        text = ", ".join(f"{key} = {value:g}" for key, value in restriction.items())
        ratio = asdict(savage_dickey(runs[name], restriction))
        yield {"run": name, "restriction": text, **ratio, "from_evidence": direct}


def _notes(runs: Mapping[str, PosteriorData]) -> Iterator[str]:
    for name, run in runs.items():
        if run.log_evidence is None:
            yield f"{name} has no evidence, since {run.method} gives none. Learn it by resample-move."
        elif (sequential := run.sequential_log_evidence) and abs(sequential - run.log_evidence) > 0.5:
            yield (
                f"The closing check moved the log evidence of {name} by "
                f"{run.log_evidence - sequential:+.1f}. The figures by date lack that correction."
            )
        yield from (f"{name}: {problem}" for problem in run.problems)


def _ties(table: pd.DataFrame) -> Iterator[str]:
    leaders = table.dropna(subset="log_evidence").nlargest(2, "log_evidence")
    if len(leaders) == 2 and -leaders.log_bayes_factor.iloc[1] < 2 * math.hypot(*leaders.error):
        yield f"{' and '.join(leaders.index)} are within Monte Carlo error of each other. Raise draws."
