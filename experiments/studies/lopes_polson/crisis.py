"""Table 4 and Figures 1 to 6: 2007, filtered at fixed parameters."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

import torchsej as sej
from experiments.studies.figures import Plot, chart
from experiments.studies.lopes_polson.units import SERIES, printed_params
from experiments.studies.tables import Table, beside, frame, means, read_printed
from experiments.studies.workspace import Workspace

MODELS = ("svj", "sv", "garch")
_YEAR, _MONTH = "2007", "2007-08"
_SOURCES = {"at_printed": "the printed parameters", "ours": "our parameters"}
_IMPLIED = {"sp500": "vix", "ndx": "vxn"}

#: source of the parameters -> series and model, such as "sp500 sv" -> by date
Filtered = Mapping[str, Mapping[str, pd.DataFrame]]


def crisis(work: Workspace) -> Iterator[Table | Plot]:
    returns, implied = {}, {}
    filtered: dict[str, dict[str, pd.DataFrame]] = {source: {} for source in _SOURCES}
    for series in SERIES:
        with work.optional():
            returns[series] = y = work.returns(series, work.plan["filter_from"], _YEAR)
            for model in MODELS:
                key, particles = f"{series} {model}", work.plan["particles"]
                filtered["at_printed"][key] = _filter(model, y, printed_params(series, model), particles)
                with work.optional():
                    filtered["ours"][key] = _filter(model, y, means(work.run(f"{series}-{model}")), particles)
    for index in _IMPLIED.values():
        with work.optional():
            implied[index] = read_levels(work.file(index))
    yield from _august(returns, filtered, implied)
    yield from _volatility_figures(returns, filtered["ours"], implied)
    yield from _bayes_factors(filtered)


def read_levels(path: Path) -> pd.Series:
    """An index in percent, from a CSV that starts with the dates: its `close`, or its only other column."""
    try:
        table = pd.read_csv(path, index_col=0, na_values=".").rename(columns=str.lower)
        column = table.iloc[:, 0] if table.shape[1] == 1 else table["close"]
        levels = column.astype(float).set_axis(pd.to_datetime(table.index.astype(str))).dropna().sort_index()
    except (KeyError, ValueError) as error:
        raise ValueError(f"{path} must have a column of dates, then one named close: {error}") from None
    if not levels.index.is_unique or (levels.index.strftime("%Y-%m") == _MONTH).sum() < 23:
        raise ValueError(f"{path} must have one level for each trading day, through August {_YEAR}.")
    return levels


def _filter(model: str, returns: pd.Series, params: Mapping[str, float], particles: int) -> pd.DataFrame:
    """For each day of 2007, the diffusion's `volatility` in percent a year, and the return's log density."""
    pf = sej.ParticleFilter(sej.get_model(model), particles)
    if model == "garch":  # whose variance at a close is that of the next return
        by_date = pf(returns, params).to_frame()
        volatility = np.sqrt(252 * by_date.variance_mean.shift(1))
    else:
        before = pf(returns[returns.index < _YEAR], params, seed=0).state
        by_date = pf(returns.loc[_YEAR], params, seed=0, state=before, quantiles=(0.5,)).to_frame()
        volatility = by_date["volatility_mean" if model == "sv" else "diffusion_volatility_mean"]
    return pd.DataFrame({"volatility": 100 * volatility, "increment": by_date.log_likelihood_increment}).loc[
        _YEAR
    ]


def _standardised_garch(returns: pd.Series, params: Mapping[str, float]) -> pd.Series:
    """The volatility by the recursion of 2.3, which is not GARCH and depends on returns being in percent."""
    variances = [1e4 * returns.var()]
    for y in 100 * returns.iloc[:-1]:
        last = variances[-1]
        variances.append(1e4 * params["omega"] + params["beta"] * last + params["alpha"] * y**2 / last)
    return np.sqrt(252 * pd.Series(variances, returns.index))


def _august(
    returns: Mapping[str, pd.Series], filtered: Filtered, implied: Mapping[str, pd.Series]
) -> Iterator[Table]:
    printed, versions = read_printed(__file__, "table-4"), {}
    for source, runs in filtered.items():
        columns = {key: table.volatility for key, table in runs.items()}
        columns |= implied if source == "ours" else {}
        versions[source] = pd.DataFrame(
            {key: x.loc[_MONTH].rename(lambda date: date.day) for key, x in columns.items()}
        )
    versions["standardised"] = pd.DataFrame(
        {
            f"{series} garch": _standardised_garch(y, printed_params(series, "garch"))
            .loc[_MONTH]
            .rename(lambda date: date.day)
            for series, y in returns.items()
        }
    )
    note = (
        "In percent a year, without jumps. Filtered at the printed parameters, and at ours. Standardised is "
        "the recursion as printed, on the squared standardised shock, at the printed parameters."
    )
    yield Table("table-4", "Table 4: volatility in August 2007", beside(printed, **versions), note)

    gaps: dict[str, dict[str, float]] = {}
    for source, table in versions.items():
        for key in table:
            gap, label = table[key] - printed[key], source.replace("_", " ")
            gaps.setdefault(key, {}).update(
                {f"{label}, mean": gap.mean(), f"{label}, largest": gap.abs().max()}
            )
    yield Table("table-4-gaps", "Table 4: computed less printed", frame(gaps).rename_axis("column"))
    if implied:
        rows = frame({name: _closest_days(levels, printed[name]) for name, levels in implied.items()})
        yield Table("table-4-dates", "The days that Table 4's indices match best", rows.rename_axis("index"))


def _closest_days(levels: pd.Series, printed: pd.Series) -> dict:
    windows = np.lib.stride_tricks.sliding_window_view(levels.to_numpy(), len(printed))
    gaps = np.abs(windows - printed.to_numpy()).max(1)
    first, last = levels.index[[gaps.argmin(), gaps.argmin() + len(printed) - 1]]
    return {"from": f"{first:%Y-%m-%d}", "to": f"{last:%Y-%m-%d}", "largest gap": gaps.min()}


def _volatility_figures(
    returns: Mapping[str, pd.Series], filtered: Mapping[str, pd.DataFrame], implied: Mapping[str, pd.Series]
) -> Iterator[Plot]:
    indices = {name.upper(): levels.loc[_YEAR] for name, levels in implied.items()}
    prices = {series: 100 * np.exp(y.loc[_YEAR].cumsum()) for series, y in returns.items()}
    models, own_index = {}, {}
    for series in returns:
        found = {m.upper(): filtered[key].volatility for m in MODELS if (key := f"{series} {m}") in filtered}
        own_index[series] = {k: x for k, x in indices.items() if k.lower() == _IMPLIED.get(series)}
        if found:
            models[series] = found

    if "xlf" in returns:
        rolling = {
            f"{n} days": 100 * (252**0.5 * returns["xlf"].rolling(n).std()).loc[_YEAR] for n in (10, 21)
        }
        content = {"Price, from 100": prices["xlf"], "Rolling volatility, % a year": rolling}
        yield Plot("figure-1", "Figure 1: XLF in 2007", chart(content))
    if (xlf := models.get("xlf", {}).get("SV")) is not None and indices:
        content = {f"XLF and {name}, % a year": {"XLF, SV": xlf, name: x} for name, x in indices.items()}
        yield Plot("figure-2", "Figure 2: XLF's volatility and the implied indices", chart(content))
    content = {}
    for series in (series for series in returns if own_index[series]):
        content[f"{SERIES[series]}, from 100"] = prices[series]
        content[f"{SERIES[series]}: implied volatility, %"] = own_index[series]
    if content:
        yield Plot("figure-3", "Figure 3: the indices and their implied volatilities", chart(content, 2))
    for number, period, when in ((4, _YEAR, _YEAR), (5, _MONTH, f"August {_YEAR}")) if models else ():
        content = {
            f"{SERIES[series]}, % a year": {k: x.loc[period] for k, x in (found | own_index[series]).items()}
            for series, found in models.items()
        }
        yield Plot(f"figure-{number}", f"Figure {number}: the three models in {when}", chart(content))


def _bayes_factors(filtered: Filtered) -> Iterator[Table | Plot]:
    factors: dict[str, dict[str, pd.Series]] = {}
    for source, runs in filtered.items():
        for series in (series for series in SERIES if {f"{series} svj", f"{series} sv"} <= set(runs)):
            gain = runs[f"{series} svj"].increment - runs[f"{series} sv"].increment
            factors.setdefault(SERIES[series], {})[_SOURCES[source]] = gain.cumsum()
    note = "As in the paper the parameters are fixed, so this is a log-likelihood ratio."
    yield Plot("figure-6", "Figure 6: the log Bayes factor of SVJ over SV", chart(factors), note)
    rows = {
        (series, source): {day: path.loc[f"{_YEAR}-{day}"] for day in ("02-26", "02-27", "07-31", "12-31")}
        for series, paths in factors.items()
        for source, path in paths.items()
    }
    yield Table("bayes-factors", "Figure 6 on four days", frame(rows).rename_axis(["series", "at"]))
