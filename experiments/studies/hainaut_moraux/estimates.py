"""Tables 4 to 10 and Figures 2, 4 and 5: the S&P 500, the three models' parameters, and the states."""

import math
from collections.abc import Iterator

import pandas as pd
from scipy import stats

import torchsej as sej
from experiments.studies.figures import Plot, chart
from experiments.studies.hainaut_moraux.points import REGIMES, daily_transitions, printed_params
from experiments.studies.tables import (
    Table,
    beside,
    describe,
    frame,
    log_likelihood,
    means,
    moments,
    read_printed,
)
from experiments.studies.workspace import Workspace

#: the table's number -> its model, and its run
_TABLES = {
    5: ("switching-gbm", "switching-gbm-pot"),
    6: ("sejd", "sejd-pot"),
    7: ("ssejd", "ssejd-pot"),
    8: ("sejd", "sejd"),
    9: ("ssejd", "ssejd"),
}


def data(work: Workspace) -> Iterator[Table | Plot]:
    from statsmodels.stats.diagnostic import lilliefors

    returns = work.sample("ssejd")
    centred = returns - returns.mean()
    durbin_watson = (centred.diff() ** 2).sum() / (centred**2).sum()
    found = moments(returns) | {
        "Jarque-Bera p": stats.jarque_bera(returns).pvalue,
        "Lilliefors p": lilliefors(returns)[1],
        "Durbin-Watson p": 2 * stats.norm.sf(abs(durbin_watson - 2) * math.sqrt(len(returns)) / 2),
    }
    rows = beside(read_printed(__file__, "table-4"), ours=pd.Series(found).to_frame("value"))
    note = "The Lilliefors p-value is from a table that ends at 0.001, and Durbin and Watson's is asymptotic."
    yield Table("table-4", "Table 4: daily log returns", rows, note)
    yield Plot("figure-2", "Figure 2: the returns", chart({"S&P 500: daily log return": returns}))


def estimates(work: Workspace) -> Iterator[Table]:
    runs = work.runs([*(name for _, name in _TABLES.values()), "sejd-wide"])

    def compared(table: int, **versions: str) -> pd.DataFrame:
        printed = read_printed(__file__, f"table-{table}")
        ours = {label: _summary(runs[name]) for label, name in versions.items() if name in runs}
        return beside(printed, **{label: x.loc[printed.index, printed.columns] for label, x in ours.items()})

    note = "By maximum likelihood. mu_i is the drift of the log price, and p_ij a daily probability."
    yield Table("table-5", "Table 5: the switching GBM", compared(5, ours="switching-gbm-pot"), note)
    yield Table("table-6", "Table 6: SEJD by peaks over threshold", compared(6, ours="sejd-pot"))
    yield Table("table-7", "Table 7: SSEJD by peaks over threshold", compared(7, ours="ssejd-pot"))
    note = "Ours is under the priors that the paper states, and wide under the default ones."
    yield Table("table-8", "Table 8: SEJD by PMMH", compared(8, ours="sejd", wide="sejd-wide"), note)
    yield Table("table-9", "Table 9: SSEJD by PMMH", compared(9, ours="ssejd"), "Under the stated priors.")
    yield Table("table-10", "Table 10: SSEJD's switching rates and probabilities", compared(10, ours="ssejd"))

    returns, at_printed, ours = work.sample("ssejd"), {}, {}
    for table, (model, name) in _TABLES.items():
        at_printed[table] = _fit(work, model, returns, printed_params(table))
        if name in runs:
            ours[table] = _fit(work, model, returns, means(runs[name]))
    wide = {8: _fit(work, "sejd", returns, means(runs["sejd-wide"]))} if "sejd-wide" in runs else {}
    versions = {"at_printed": frame(at_printed), "ours": frame(ours), "wide": frame(wide)}
    rows = beside(read_printed(__file__, "fit"), **versions)
    note = "At the printed estimates and at ours. AIC and BIC count 12, 8 and 20 parameters."
    yield Table("fit", "The likelihoods of Tables 5 to 9", rows, note)

    stated = {table: runs[name] for table, name in ((8, "sejd"), (9, "ssejd")) if name in runs}
    if priors := {table: _log_priors(run, table) for table, run in stated.items()}:
        note = "The log density of the stated prior."
        yield Table("priors", "Tables 8 and 9 under their priors", frame(priors).rename_axis("table"), note)


def states(work: Workspace) -> Iterator[Plot]:
    returns = work.sample("ssejd")
    for number, table in ((4, 8), (5, 9)):
        model, name = _TABLES[table]
        points = {f"at Table {table}": printed_params(table)}
        with work.optional():
            points["at our posterior mean"] = means(work.run(name))
        pf = sej.ParticleFilter(sej.get_model(model), work.plan["particles"])
        filtered = {label: pf(returns, params, seed=0).to_frame() for label, params in points.items()}
        content = {"Intensity, jumps a year": {label: x.intensity_mean for label, x in filtered.items()}}
        if model == "ssejd":
            content["Mean regime"] = {label: x.regime_mean for label, x in filtered.items()}
        yield Plot(
            f"figure-{number}", f"Figure {number}: the filtered states of {model.upper()}", chart(content)
        )


def _summary(run: sej.Posterior) -> pd.DataFrame:
    draws = dict(run.params)
    if "q_12" in draws:
        draws |= daily_transitions(draws)
    if run.model.name == "switching-gbm":
        draws |= {f"mu_{i}": draws[f"mu_{i}"] - draws[f"sigma_{i}"] ** 2 / 2 for i in REGIMES}
    table = describe(draws, run.weights)
    return table.assign(estimate=table["mean"])


def _fit(work: Workspace, model: str, returns: pd.Series, params: dict[str, float]) -> dict[str, float]:
    value = log_likelihood(sej.get_model(model), returns, params, work.plan["particles"])
    return {
        "log-likelihood": value,
        "AIC": 2 * len(params) - 2 * value,
        "BIC": math.log(len(returns)) * len(params) - 2 * value,
    }


def _log_priors(run: sej.Posterior, table: int) -> dict[str, float]:
    points = {"at printed": printed_params(table), "at ours": means(run)}
    return {label: float(run.model.log_prior(run.model.bind(params))) for label, params in points.items()}
