"""Jacquier, Polson and Sokolov (2016): Merton's model by particle learning, on Google and the S&P 500."""

import math
from collections.abc import Iterator, Mapping

import pandas as pd
import torch

import torchsej as sej
from experiments.studies.figures import Plot, chart
from experiments.studies.tables import Table, beside, describe, frame, means, moments, read_printed
from experiments.studies.workspace import Workspace

TITLE = "Jacquier, Polson and Sokolov (2016): sequential learning for Merton's jump model"
SERIES = {"google": ("Google", 2), "sp500": ("S&P 500", 3)}  # with the number of its table
MODELS = ("merton", "merton-sv")


def data(work: Workspace) -> Iterator[Table | Plot]:
    _provide_opening_prices(work)
    samples, opens, closes = {}, {}, {}
    for series, closing in zip(SERIES, ("googl", "sp500"), strict=True):
        with work.optional():
            samples[series] = sample = work.sample(f"{series}-merton")
            opens[series] = _statistics(sample)
            closes[series] = _statistics(
                work.returns(closing, *(day.date() for day in sample.index[[0, -1]]))
            )
    rows = beside(read_printed(__file__, "table-1"), opens=frame(opens), closes=frame(closes))
    yield Table("table-1", "Table 1: daily log returns", rows, "From opening prices, and from closing ones.")
    content = {}
    for series, sample in samples.items():
        content[f"{SERIES[series][0]}: log return"] = sample
        content[f"{SERIES[series][0]}: price, from 100"] = 100 * math.e ** sample.cumsum()
    yield Plot("figure-2", "Figure 2: returns and prices", chart(content, 2))


def estimates(work: Workspace) -> Iterator[Table]:
    _provide_opening_prices(work)
    fits = {}
    for series, (label, number) in SERIES.items():
        printed = read_printed(__file__, f"table-{number}", 2)
        learned = work.runs(f"{series}-{model}" for model in MODELS)
        checks = work.runs([f"{series}-merton-mcmc"])
        rows = beside(printed, ours=_summaries(learned), MCMC=_summaries(checks))
        note = (
            "Per day, and mu is the mean log return without jumps. Z is fixed in law, and is not estimated. "
            "Our V is the yearly diffusion volatility on the last date, and sigma^2 of merton-sv the daily "
            "variance there. MCMC is on the exact likelihood."
        )
        yield Table(f"table-{number}", f"Table {number}: {label}", rows, note)
        for run in learned.values():
            fits[series, run.model.name] = {
                "log evidence": run.log_evidence,
                "sequential log evidence": run.sequential_log_evidence,
                "lineages": run.evidence.lineages.iloc[-1],
            }
            if run.model.name == "merton":
                at_printed = from_daily(printed.loc["merton", "mean"], means(run), run.model.dt)
                for name, params in (("printed means", at_printed), ("our means", means(run))):
                    exact = sej.ParticleFilter(run.model)(run.returns, params).log_likelihood
                    fits[series, "merton"][f"log-likelihood at {name}"] = float(exact)
    if fits:
        yield Table("fit", "Evidence and likelihood", frame(fits).rename_axis(["series", "model"]))


def jumps(work: Workspace) -> Iterator[Table | Plot]:
    _provide_opening_prices(work)
    counts = {}
    for model, name in zip(MODELS, ("figure-3", "figure-3-sv"), strict=True):
        content = {}
        for series, (label, _) in SERIES.items():
            with work.optional():
                states = work.run(f"{series}-{model}-by-date").states
                content[f"{label}: probability of a jump, J"] = states.jump_probability_mean
                content[f"{label}: expected jump, J Z"] = states.jump_mean
                likely = states.jump_probability_mean > 0.5
                counts[series, model] = likely.groupby(likely.index.year.astype(str)).sum()
        if content:
            note = "By resample-move. Each date's figures use the returns up to that date."
            yield Plot(name, f"Figure 3: the filtered jumps of {model}", chart(content, 2), note)
    if counts:
        title = "Days that were more likely than not to have a jump"
        yield Table("jump-days", title, frame(counts).rename_axis(["series", "model"]))


def to_daily(
    params: Mapping[str, torch.Tensor], variance: torch.Tensor, dt: float
) -> dict[str, torch.Tensor]:
    """In the paper's terms, from ours, which are per year and have a compensated drift."""
    k = torch.expm1(params["jump_mean"] + params["jump_sd"] ** 2 / 2)
    return {
        "mu": (params["mu"] - variance / 2 - params["jump_rate"] * k) * dt,
        "sigma^2": variance * dt,
        "lambda": -torch.expm1(-params["jump_rate"] * dt),
    }


def from_daily(daily: Mapping[str, float], law: Mapping[str, float], dt: float) -> dict[str, float]:
    """The inverse for `merton`, with the `jump_mean` and `jump_sd` of `law`."""
    size = {name: law[name] for name in ("jump_mean", "jump_sd")}
    rate, variance = -math.log1p(-daily["lambda"]) / dt, daily["sigma^2"] / dt
    mu = daily["mu"] / dt + variance / 2 + rate * math.expm1(law["jump_mean"] + law["jump_sd"] ** 2 / 2)
    return {"mu": mu, "sigma": math.sqrt(variance), "jump_rate": rate, **size}


def _summaries(runs: Mapping[str, sej.Posterior]) -> pd.DataFrame:
    rows = {}
    for run in runs.values():
        params, state = run.sample(20_000, seed=0)
        variance = state["variance"].double() if "variance" in state else params["sigma"] ** 2
        draws = to_daily(params, variance, run.model.dt)
        if "variance" in state:
            draws["V"] = variance.sqrt()
        for quantity, row in describe(draws, torch.ones(len(variance))).iterrows():
            rows[run.model.name, quantity] = row
        if "variance" in state:
            by_date = run.states.diffusion_volatility_mean
            rows[run.model.name, "V over all dates"] = {"mean": by_date.mean(), "sd": by_date.std()}
    return frame(rows)


def _statistics(returns: pd.Series) -> dict[str, float]:
    found = moments(returns)
    found["excess kurtosis"] = found.pop("kurtosis") - 3
    return found


def _provide_opening_prices(work: Workspace) -> None:
    """The paper's returns run from open to open, and the built-in series has only closes."""
    from arch.data import sp500

    work.provide("sp500_open", sp500.load()[["Open"]].set_axis(["price"], axis=1))


PARTS = {"data": data, "estimates": estimates, "jumps": jumps}
