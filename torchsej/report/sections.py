"""The report's charts, section by section, from a run's tables."""

import numpy as np
import pandas as pd

from torchsej.evaluation.backtest import breaches
from torchsej.filters.results import weighted_quantiles
from torchsej.inference.posterior import PosteriorData
from torchsej.report.chart import Chart

_PRIOR_DRAWS, _CELLS = 8192, 128
_MONTH = 21
_SMALL = 4  # ticks on a chart that shares its row
#: By state, its title and whether it is shown in percent.
_STATES = {
    "volatility": ("Volatility, per year", True),
    "diffusion_volatility": ("Diffusion volatility, per year", True),
    "jump": ("Jump, as a log return", True),
    "jump_up": ("Upward jumps, as a log return", True),
    "jump_down": ("Downward jumps, as a log return", True),
    "jump_probability": ("Probability that there was a jump", True),
    "intensity": ("Jump intensity, per year", False),
    "implied_error": ("The implied volatility's departure from the model, in logs", False),
    "log_variance": ("log_variance, of one period's return", False),
    "v1": ("v1, the diffusion's variance per year", False),
    "v2": ("v2, the jump intensity as a multiple of its base", False),
}
_JUMP_CHANCES = {
    "jump": "Chance of a jump",
    "large_jump": "Chance of a jump larger than the day's diffusion sd",
}
_OBSERVED = {
    **dict.fromkeys(("log_return", "return"), ("Log return", True)),
    "implied": ("Implied volatility, per year", True),
    "realised": ("Realised variance, per period", False),
}
_LONG_RUN = {
    "long_run_volatility": "Long-run volatility, per year",
    "long_run_diffusion_volatility": "Long-run diffusion volatility",
    "long_run_intensity": "Long-run jump intensity",
    "left_tail_index": "Left tail index",
    "right_tail_index": "Right tail index",
}
_SAMPLER = {
    "ess": "Effective sample size, in draws",
    "lineages": "Effective number of histories",
    "pareto_k": "Pareto k: the higher, the heavier the weights' tail",
    "log_evidence_error": "Monte Carlo error of the log evidence",
    "acceptance": "Acceptance rate of the Metropolis moves",
    "particles": "State particles in each filter",
}


def prior_and_posterior(posterior: PosteriorData) -> list[Chart]:
    """Both as densities, smoothed alike, over a range that the posterior sets."""
    model, weights, charts = posterior.model, posterior.weights.cpu(), []
    prior = model.sample_prior(_PRIOR_DRAWS, seed=0)
    for name in model.free_priors:
        draws = posterior.params[name].detach().cpu()
        low, high = weighted_quantiles(draws, weights, (0.01, 0.99)).tolist()
        if not high > low:  # a point estimate
            continue
        ends = np.clip([low - (high - low) / 2, high + (high - low) / 2], *model.limits(name))
        size = float(1 / draws.unique(return_inverse=True)[1].bincount(weights).square().sum())
        width = (high - low) / 4.65 * size**-0.2 * _CELLS / np.ptp(ends)  # Scott's rule, in cells
        after = _blurred(np.histogram(draws, _CELLS, ends, weights=weights)[0], width)
        before = _blurred(np.histogram(prior[name], _CELLS, ends)[0] / _PRIOR_DRAWS, width)
        chart = Chart.over(
            name, pd.Index(np.linspace(ends[0], ends[1], _CELLS)), [0, *after, *before], ticks=_SMALL
        )
        chart.y_ticks = []
        charts.append(chart.band(0 * after, after).line(before, "second"))
    return charts


def _blurred(counts: np.ndarray, width: float) -> np.ndarray:
    """Under a normal kernel whose sd is `width` cells, reflected at the ends."""
    reach = int(4 * width + 0.5)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return np.convolve(np.pad(counts, reach, "symmetric"), kernel / kernel.sum(), "valid")


def learning(parameters: pd.DataFrame, names: list[str]) -> list[Chart]:
    settled = len(parameters) // 20  # the prior's width would flatten all that follows
    return [_banded(name, parameters, name, settled, ticks=_SMALL) for name in names]


def _steadied(table: pd.DataFrame) -> pd.DataFrame:
    """Trailing medians, for figures that move slowly but are estimated from few draws on each date."""
    bounded = table.clip(-1e30, 1e30)  # a window would skip an infinity
    return bounded.rolling(min(len(table) // 20 + 1, _MONTH), min_periods=1).median()


def long_run(forecasts: pd.DataFrame) -> list[Chart]:
    charts, forecasts = [], _steadied(forecasts.filter(regex="^long_run|tail_index"))
    for name, title in _LONG_RUN.items():
        if f"{name}_q50" in forecasts:
            late = forecasts.iloc[len(forecasts) // 10 :]
            # Near an explosive draw the band has no bound, and it may leave the chart.
            top = min(late[f"{name}_q95"].max(), 2.5 * late[f"{name}_q50"].median())
            shown = [late[f"{name}_q05"].min(), *late[f"{name}_q50"].quantile([0.5, 0.98]), top]
            chart = Chart.over(title, forecasts.index, shown, percent="volatility" in name, ticks=_SMALL)
            chart.band(forecasts[f"{name}_q05"], forecasts[f"{name}_q95"]).line(forecasts[f"{name}_q50"])
            charts.append(chart)
    return charts


def states(returns: pd.DataFrame, table: pd.DataFrame) -> list[Chart]:
    charts = []
    for name, values in returns.items():
        title, percent = _OBSERVED.get(name, (name, False))
        charts.append(Chart.over(title, returns.index, values, percent=percent).line(values, "data"))
    return charts + _by_state(table)


def hindsight(table: pd.DataFrame) -> list[Chart]:
    charts = _by_state(table)
    for name, title in _JUMP_CHANCES.items():
        if name in table:
            charts.append(Chart.over(title, table.index, [0, 1], percent=True).line(table[name]))
    return charts


def premium(table: pd.DataFrame) -> list[Chart]:
    title, shown = "Volatility over the next month, per year", np.r_[0, table.implied, table.expected]
    both = Chart.over(title, table.index, shown, percent=True)
    gap = Chart.over("Implied less expected variance, per year", table.index, np.r_[0, table.premium])
    return [
        both.line(table.implied, "second", "implied").line(table.expected, label="expected"),
        gap.line(0 * table.premium, "data").line(table.premium),
    ]


def _by_state(table: pd.DataFrame) -> list[Chart]:
    charts, names = [], [column.removesuffix("_mean") for column in table if column.endswith("_mean")]
    for name in sorted(names, key=lambda name: not name.endswith("volatility")):
        title, percent = _STATES.get(name, (name, False))
        if name.startswith("regime_"):
            chart = Chart.over(f"Probability of {name.replace('_', ' ')}", table.index, [0, 1], percent=True)
            charts.append(chart.line(table[f"{name}_mean"]))
        else:
            charts.append(_banded(title, table, name, len(table) // 50, percent=percent))
    return charts


def value_at_risk(judged: pd.DataFrame) -> Chart:
    returns, limit = judged["return"], -judged.value_at_risk_01
    chart = Chart.over("Log return and value at risk", judged.index, [returns, limit], percent=True)
    chart.line(returns, "data", "return").line(limit, label="1% value at risk")
    return chart.dots(returns.where(breaches(judged, "01")), "alarm", "breach")


def calibration(judged: pd.DataFrame) -> list[Chart]:
    counts, edges = np.histogram(judged.pit.dropna(), 20, (0, 1))
    shares = counts / len(judged)
    title = "Transforms: flat if calibrated"
    transforms = Chart.over(title, pd.Index(edges), [0, *shares], percent=True, ticks=_SMALL)
    charts = [transforms.steps(shares, "band").steps([0.05] * 20, "second")]
    shapes = {
        "Share of variance from jumps": judged.jump_variance / judged.variance,
        "Forecast skewness": judged.skewness,
        "Forecast kurtosis: 3 for a normal": judged["kurtosis"],
    }
    for title, values in _steadied(pd.DataFrame(shapes)).items():
        if np.ptp(shown := values.quantile([0.005, 0.995]).to_numpy()) > 1e-3:
            percent = title.startswith("Share")
            charts.append(Chart.over(title, judged.index, shown, percent=percent, ticks=_SMALL).line(values))
    return charts


def sampler(evidence: pd.DataFrame) -> list[Chart]:
    charts = []
    for name, title in _SAMPLER.items():
        if name in evidence and evidence[name].notna().any() and not (evidence[name] == 1).all():
            rare, values = name == "acceptance", evidence[name].replace(np.inf, np.nan)
            chart = Chart.over(title, evidence.index, [0, values.max()], percent=rare, ticks=_SMALL)
            charts.append(chart.dots(values) if rare else chart.line(values))
    return charts


def _banded(
    title: str, table: pd.DataFrame, name: str, settled: int, percent: bool = False, ticks: int = 8
) -> Chart:
    low, middle, high = (table[f"{name}_{key}"].to_numpy() for key in ("q05", "mean", "q95"))
    shown = np.stack([low, middle, high])[:, settled:]
    if name.endswith("volatility"):
        shown = np.append(shown, 0)
    return Chart.over(title, table.index, shown, percent=percent, ticks=ticks).band(low, high).line(middle)
