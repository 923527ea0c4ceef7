"""`backtest`: a book's risk on each past date, from earlier returns alone, beside two standard methods."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchsej.book_risk import losses, margins
from torchsej.book_risk.book import LONGEST_HOLIDAY, Book
from torchsej.book_risk.copula import LEAST_COMMON
from torchsej.book_risk.risk import HORIZONS, LEVELS
from torchsej.book_risk.standard_methods import historical_simulation, riskmetrics
from torchsej.data.table.cells import list_names
from torchsej.dates import day
from torchsej.evaluation.backtest import risk_tests
from torchsej.forecasting.by_date import draws_before_each_return
from torchsej.forecasting.horizons import burn_in, checked_horizons, rows_between
from torchsej.forecasting.levels import risk_levels
from torchsej.inference.posterior import PosteriorData
from torchsej.messages import InputError, Option
from torchsej.progress import counted, progress
from torchsej.seeds import derive_seed, resolve_seed
from torchsej.threads import torch_threads

OURS = "torchsej"
_DRAWS = 1024  # from the copula, for each date
#: All the windows of a horizon share so many path-steps, within these limits on an asset's paths in each.
_STEPS, _LEAST_PATHS, _MOST_PATHS = 2**23, 512, 2**15
_HALVES = 8  # random halves of a window's paths, whose figures' spread is that of the paths
_BATCH = 2**15  # paths at a time


class NoHistoryError(ValueError):
    """The runs cannot say what was known on past dates."""


class Backtest(pd.DataFrame):
    """One row per horizon and method: the breaches and the tests at each level, and the Basel traffic light.

    Attributes:
        by_date: by horizon, method and the last date of each window, its `loss` and the figures for it.
            Each has its Monte Carlo `_error`, which is zero for the standard methods.
        positions: as for `risk`.
    """

    _metadata = ["by_date", "positions"]  # noqa: RUF012


def backtest(
    runs: Mapping[str, PosteriorData],
    positions: Any,
    *,
    horizons: int | Sequence[int] = HORIZONS,
    levels: float | Sequence[float] = LEVELS,
    start: Any = None,
    end: Any = None,
    seed: int | None = None,
) -> Backtest:
    """Judge what `risk` would have said of these amounts, beside historical simulation and RiskMetrics.

    The windows of a horizon do not overlap, and the last ends on the last date.

    Args:
        runs, positions, horizons, levels: as for `risk`. The runs must be from a sequential method.
        start, end: the first and last date to judge. Otherwise from when every run has had a year, or a
            fifth of a short series, to the last date that they have all reached, but for holidays.
    """
    return backtest_of(Book.of(runs, positions), horizons, levels, start=start, end=end, seed=seed)


@torch.no_grad()
@progress("Backtesting")
@torch_threads(1)
def backtest_of(
    book: Book, horizons: Any, levels: Any, *, start: Any, end: Any, seed: int | None
) -> Backtest:
    """`backtest` of a checked book."""
    asked = checked_horizons(HORIZONS if horizons is None else horizons, book.periods_per_year, None)
    wanted, seed, amounts = risk_levels(levels), resolve_seed(seed), book.amounts.to_numpy()
    if whole := [name for name, run in book.runs.items() if not run.draws_by_date]:
        raise NoHistoryError(
            f"The runs of {list_names(whole)} do not say what was known on each date. "
            "Learn them by resample-move."
        )
    judged, returns = _judged(book, start, end), book.returns.fillna(0.0).to_numpy()
    windows = {x: np.arange(judged.stop - x, judged.start - 1, -x)[::-1] for x in asked if x <= len(judged)}
    if not windows:
        raise NoHistoryError(f"There are {len(judged):,} dates to judge, fewer than the shortest horizon.")
    daily, totals = -np.expm1(returns) @ amounts, np.vstack([0 * amounts, returns.cumsum(0)])
    known_from = max(int(rows[0]) for rows in book.rows.values())
    tables = {}
    for horizon, firsts in counted(windows.items()):
        lost = -np.expm1(totals[firsts + horizon] - totals[firsts]) @ amounts
        past, rows = daily[known_from:], firsts - known_from
        dates = book.returns.index[firsts + horizon - 1]
        ours, errors = _ours(book, firsts, horizon, wanted, seed)
        methods = {
            OURS: (ours, errors),
            "historical simulation": (
                math.sqrt(horizon) * historical_simulation(past, rows, wanted),
                0 * errors,
            ),
            "RiskMetrics": (math.sqrt(horizon) * riskmetrics(past, rows, wanted), 0 * errors),
        }
        for method, figures in methods.items():
            tables[horizon, method] = losses.with_errors(*figures, losses.columns(wanted), dates)
            tables[horizon, method].insert(0, "loss", lost)
    tests = {key: {"observations": len(x), **risk_tests(x.loss, x)} for key, x in tables.items()}
    result = Backtest(pd.DataFrame.from_dict(tests, "index").rename_axis(["horizon", "method"]))
    longer = result.index.get_level_values("horizon") > 1  # Basel's zones are for one period
    result["traffic_light"] = result.traffic_light.mask(longer, "")
    result.by_date = pd.concat(tables, names=["horizon", "method", "date"]).sort_index()
    result.positions = book.positions
    return result


def _judged(book: Book, start: Any, end: Any) -> range:
    """The rows of the book's calendar."""
    dates, periods = book.returns.index, book.periods_per_year
    least = max(int(rows[0]) for rows in book.rows.values()) + LEAST_COMMON
    first = max(least, *(int(rows[burn_in(len(rows), periods)]) for rows in book.rows.values()))
    reached = min(int(rows[-1]) for rows in book.rows.values()) + 1
    last = len(dates) if len(dates) - reached <= LONGEST_HOLIDAY else reached
    if least >= last:
        raise NoHistoryError(f"A backtest needs more than {LEAST_COMMON} dates on which every run has begun.")
    asked = rows_between(dates, start, end)
    first = first if start is None else max(least, asked.start)
    stop = last if end is None else min(last, asked.stop)
    if first >= stop:
        possible = f"Those from {day(dates[least])} to {day(dates[last - 1])} can be judged."
        raise InputError("No date is between ", Option("start"), " and ", Option("end"), ". ", possible)
    return range(first, stop)


def _ours(book: Book, firsts: np.ndarray, horizon: int, levels: Mapping[str, float], seed: int) -> np.ndarray:
    """`[2, windows, figures]`: the figures and their errors, for windows that begin on the rows `firsts`."""
    tables = np.stack(book.each(lambda name: _quantiles(book, name, firsts, horizon, seed)), 2)
    amounts, figures = book.amounts.to_numpy(), []
    for row, laws, coming in zip(firsts, tables, book.copula.before(firsts.tolist()), strict=True):
        rng = np.random.default_rng(derive_seed(seed, "copula", horizon, int(row)))
        places = losses.drawn_places(coming.over(horizon), amounts * margins.spread(laws[0]), _DRAWS, rng)
        totals = [losses.position_losses(places, x, amounts).sum(0) for x in laws]
        whole, *halves = (losses.tail_risk(x[None], levels)[:, 0] for x in totals)
        of_paths = np.square(np.array(halves) - whole).mean(0) if halves else 0.0
        figures.append([whole, np.sqrt(losses.stratified_errors(totals[0], levels) ** 2 + of_paths)])
    return np.array(figures).swapaxes(0, 1)


def _quantiles(book: Book, asset: str, firsts: np.ndarray, horizon: int, seed: int) -> np.ndarray:
    """`[windows, 1 + halves, scores]`: an asset's law over the periods when its market was open.

    One period's law is integrated. A longer one is from all of a window's paths, and then from halves.
    """
    outcome, begins = book.outcomes[asset], book.rows[asset].searchsorted(firsts)
    periods = book.rows[asset].searchsorted(firsts + horizon) - begins
    table = np.zeros((len(firsts), 1 + _HALVES * (horizon > 1), len(margins.SCORES)), np.float32)
    opened = np.flatnonzero(periods)
    if not len(opened):
        return table
    first = int(begins[opened[0]])
    before = draws_before_each_return(book.runs[asset], "I", first)
    if horizon == 1:
        quantiles = [margins.quantiles_of(x.coming.law, x.coming.no_trade) for x in before.blocks(outcome)]
        table[opened, 0] = np.vstack(quantiles)[begins[opened] - first]
        return table
    paths = min(max(_STEPS // (len(book.runs) * len(firsts) * horizon), _LEAST_PATHS), _MOST_PATHS)
    repeats = math.ceil(paths / (kept := next(iter(before.draws.values())).shape[1]))
    rng = np.random.default_rng(book.seed_of(asset, seed))
    halves = np.array([rng.permutation(repeats * kept)[::2] for _ in range(_HALVES)])
    for part in np.array_split(opened, min(math.ceil(len(opened) * repeats * kept / _BATCH), len(opened))):
        draws = {
            name: x[begins[part] - first].repeat_interleave(repeats, 1) for name, x in before.draws.items()
        }
        lengths, own = np.unique(periods[part], return_inverse=True)
        returns = margins.simulated(
            outcome, draws, lengths.tolist(), book.seed_of(asset, seed, int(part[0])), begins[part]
        )
        returns = returns[own, np.arange(len(part))]
        table[part, 0], table[part, 1:] = map(margins.sample_quantiles, (returns, returns[:, halves]))
    return table
