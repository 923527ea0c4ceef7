"""`compare`: which model the returns favour, and since when (Fulop, Li and Yu, 3.2)."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from itertools import permutations
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchsej.evaluation.nested import restriction_between, savage_dickey
from torchsej.evaluation.scores import evaluate
from torchsej.forecasting.evidence import checked_weights, jeffreys, model_probabilities, returns_evidence
from torchsej.forecasting.predictions import predictions
from torchsej.forecasting.rivals import by_data, forecast_columns, no_bayes_factor, posteriors
from torchsej.inference.cases import CASES
from torchsej.inference.posterior import PosteriorData
from torchsej.messages import InputError, Option
from torchsej.models.measures.measured import Measured
from torchsej.spelling import require_known

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NESTED = ["run", "restriction", "log_bayes_factor", "error", "upper_bound", "from_evidence"]


class Comparison(pd.DataFrame):
    """One row per run: `log_evidence` and its `error`, and the `log_bayes_factor` against the best run.

    The `error` combines the closing check's standard error with any distance between its estimate and the
    reported one. Without a reliable check it is the sampler's own, and `error_from` says which. The figures
    by date are sequential ones. On Jeffreys' scale a log Bayes factor is substantial from 1.15, strong from
    2.3, very strong from 3.45 and decisive from 4.6.

    For a run that observed an implied volatility or a realised variance, `log_evidence` is the sum of the log
    scores of its returns, each given all the earlier data. It is not the run's own `log_evidence`.

    Attributes:
        log_bayes_factors: by date, each run against the first that has an evidence by date.
        probabilities: by date, the posterior probability of each model.
        nested: Savage-Dickey ratios, each for the restricted model.
        evaluations: by case, the result of `evaluate` for each of the `cases` asked for.
        notes: what to know before relying on the table.
    """

    _metadata = ["log_bayes_factors", "probabilities", "nested", "evaluations", "notes"]  # noqa: RUF012

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """The Bayes factors and the model probabilities by date."""
        from torchsej.forecasting.charts import comparison_chart

        return comparison_chart(self, figure)


def compare(
    *runs: Any,
    prior: Sequence[float] | Mapping[str, float] | None = None,
    restrict: Mapping[str, float] | None = None,
    cases: Sequence[str] = (),
    **judging: Any,
) -> Comparison:
    """Compare models by their evidence, and if asked by their forecasts too.

    Runs of your own models that observed different columns are each set against those that observed the same.
    The figures by date are then those of the largest such group.

    Args:
        runs: posteriors from the same observations: one by one, as a list, or as a dict by name.
        prior: the models' prior odds; otherwise equal.
        restrict: parameter -> value, to be judged by the Savage-Dickey ratio in each run that learned them.
        cases: those of `predictions` in which to `evaluate` the runs as well, such as ["I", "III"].
        judging: `start`, `end`, `implied`, `column` and `levels`, as for `evaluate`.
    """
    found, cases = posteriors(runs), [cases] if isinstance(cases, str) else cases
    for case in cases:
        require_known("case", case, CASES)
    if judging and not cases:
        raise InputError(
            Option(next(iter(judging))), " is for the forecasts. Give ", Option("cases", ["I"]), "."
        )
    odds, groups, column = checked_weights(prior, list(found)), by_data(found), judging.pop("column", None)
    # This names the fault if the runs' returns differ.
    columns = forecast_columns(found, column) if cases or len(groups) > 1 else {}
    rivals = [group for group in groups if len(group) > 1 or len(groups) == 1]
    if not (rivals or cases):
        raise ValueError(f"{no_bayes_factor(found, groups)} Compare their forecasts, with evaluate.")
    each = pd.DataFrame([vars(returns_evidence(run)) for run in found.values()], list(found))
    evidence = each.log_evidence.astype(float)
    factors, chances = evidence * math.nan, evidence * math.nan
    for group in rivals:
        factors[group] = evidence[group] - evidence[group].max()
        chances[group] = model_probabilities(evidence[group].to_frame().T, odds[group]).iloc[0]
    table = Comparison(
        {
            "log_evidence": evidence,
            **each[["error", "error_from"]],
            "log_bayes_factor": factors,
            "probability": chances,
            "evidence_against": [jeffreys(factor) if factor < 0 else "" for factor in factors],
            "converged": [run.converged for run in found.values()],
        }
    )
    table.index.name = "run"
    index, largest = next(iter(found.values())).returns.index, max(rivals, key=len, default=[])
    by_date = pd.DataFrame({name: each.by_date[name] for name in largest}, index)
    by_date = by_date.loc[:, by_date.notna().all()]
    table.log_bayes_factors = by_date.sub(by_date.iloc[:, 0], axis=0) if by_date.size else by_date
    table.probabilities = model_probabilities(by_date, odds[by_date.columns])
    table.nested = pd.DataFrame(_nested(found, rivals, restrict or {}), columns=_NESTED)
    table.notes = [no_bayes_factor(found, groups)] * (len(groups) > 1) + list(_notes(found, evidence))
    table.notes += [note for group in rivals for note in _ties(table.loc[group])]
    table.evaluations = {}
    for case in cases:
        tables, left_out = _forecasts(found, columns, case, judging.get("levels"))
        table.notes += [note for note in left_out if note not in table.notes]
        if tables:
            table.evaluations[case] = evaluate(tables, case=case, **judging)
    return table


def _forecasts(
    runs: Mapping[str, PosteriorData], columns: Mapping[str, str], case: str, levels: Any
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The `predictions` of the runs that have any, and why the others have none."""
    tables, notes = dict[str, pd.DataFrame](), list[str]()
    for name, run in runs.items():
        if case == "I" and not run.draws_by_date:
            notes.append(f"{name} has no forecasts by date. Case II judges it with hindsight.")
            continue
        try:
            tables[name] = predictions(run, case=case, column=columns[name], levels=levels)
        except NotImplementedError as error:
            notes.append(f"{name} has no forecasts: {error}")
    return tables, notes


def _nested(
    runs: Mapping[str, PosteriorData], groups: list[list[str]], asked: Mapping[str, float]
) -> Iterator[dict[str, Any]]:
    cases = []
    for name, rival in (pair for group in groups for pair in permutations(group, 2)):
        full, other = runs[name], runs[rival]
        if not isinstance(full.model, Measured) and (
            restriction := restriction_between(full.model, other.model)
        ):
            ours, theirs = (math.nan if x is None else x for x in (full.log_evidence, other.log_evidence))
            cases.append((name, restriction, theirs - ours))
    if asked:
        able = [name for name, run in runs.items() if set(asked) <= set(run.model.free_priors)]
        cases += [(name, dict(asked), math.nan) for name in able or list(runs)[:1]]  # which then says why not
    for name, restriction, direct in cases:
        text = ", ".join(f"{key} = {value:g}" for key, value in restriction.items())
        ratio = asdict(savage_dickey(runs[name], restriction))
        yield {"run": name, "restriction": text, **ratio, "from_evidence": direct}


def _notes(runs: Mapping[str, PosteriorData], evidence: pd.Series) -> Iterator[str]:
    for name, run in runs.items():
        if math.isnan(evidence[name]):
            yield f"{name} has no evidence, since {run.method} gives none. Learn it by resample-move."
        elif isinstance(run.model, Measured):
            yield f"The evidence of {name} is that of its returns alone, each given all the earlier data."
        elif (sequential := run.sequential_log_evidence) and abs(sequential - evidence[name]) > 0.5:
            yield (
                f"The closing check moved the log evidence of {name} by "
                f"{evidence[name] - sequential:+.1f}. The figures by date lack that correction."
            )
        yield from (f"{name}: {problem}" for problem in run.problems)


def _ties(table: pd.DataFrame) -> Iterator[str]:
    leaders = table.dropna(subset="log_evidence").nlargest(2, "log_evidence")
    if len(leaders) == 2 and -leaders.log_bayes_factor.iloc[1] < 2 * math.hypot(*leaders.error):
        names = " and ".join(leaders.index)
        yield f"{names} are within Monte Carlo error of each other."
