"""`risk`: a book's value at risk and expected shortfall, with each position's part in them."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.book_risk import losses, margins
from torchsej.book_risk.book import Book
from torchsej.book_risk.copula import Copula
from torchsej.book_risk.scenario import PriceScenario, after
from torchsej.forecasting.horizons import checked_horizons
from torchsej.forecasting.levels import risk_levels
from torchsej.forecasting.precision import MOST_STEPS, PRECISION, paths_for_precision
from torchsej.inference.posterior import PosteriorData
from torchsej.limits import PATH_STEP_SECONDS, STEP_SECONDS, Cost, require_count
from torchsej.progress import progress
from torchsej.seeds import derive_seed, resolve_seed
from torchsej.threads import torch_threads

#: The horizons and the level that Basel asks for.
HORIZONS, LEVELS = (1, 10), (0.025,)

#: The draws are dealt into groups, and the spread of the groups' own figures gives the errors.
_GROUPS = 32
_FIRST_DRAWS = 4096  # joint draws, over which the first period is integrated
_BATCH, _MOST_PATHS = 2**15, 2**20  # of one asset


class Risk(pd.DataFrame):
    """One row per horizon: value at risk and expected shortfall as losses in money, each with its `_error`.

    Attributes:
        contributions: by horizon and asset, the `position` and its part in each figure. The parts add up.
        alone: the same for each position held alone.
        correlation, degrees_of_freedom: of the copula of the next returns.
        scenario: with a shock or a replay, each position's loss in each of its periods; otherwise None.
        paths: how many were simulated for each asset.
        positions: what was read from a file or DataFrame of positions, to print; otherwise None.
        notes: what to know before relying on the table.
    """

    _metadata = [  # noqa: RUF012
        *("contributions", "alone", "correlation", "degrees_of_freedom", "scenario", "paths", "notes"),
        "positions",
    ]


def risk(
    runs: Mapping[str, PosteriorData],
    positions: Any,
    *,
    horizons: int | Sequence[int] = HORIZONS,
    levels: float | Sequence[float] = LEVELS,
    shock: Any = None,
    replay: Any = None,
    paths: int | None = None,
    seed: int | None = None,
) -> Risk:
    """The risk of a book, from each asset's own forecast and a t copula with a moving correlation.

    Args:
        runs: by asset, as from `load_book`.
        positions: by asset, the money held, negative if short; or a file or DataFrame of positions.
        horizons: in periods.
        levels: chances of a larger loss, besides 0.01 and 0.05.
        shock: the next period's price move, such as -0.1, for every asset or as a dict for some. A list of
            moves in the dict lasts several periods. The risk is that after it, of the revalued positions.
        replay: in place of a shock, the first and last date of past returns, or a table of log returns.
        paths: for each asset. Otherwise as many as bring the errors under 1%, within a budget.
    """
    book = Book.of(runs, positions)
    for message in book.out_of_date():
        warnings.warn(message, stacklevel=2)
    return risk_of(book, horizons, levels, shock=shock, replay=replay, paths=paths, seed=seed)


@torch.no_grad()
@progress("Joining the forecasts")
@torch_threads(1)
def risk_of(
    book: Book, horizons: Any, levels: Any, *, shock: Any, replay: Any, paths: int | None, seed: int | None
) -> Risk:
    """`risk` of a checked book."""
    asked = checked_horizons(HORIZONS if horizons is None else horizons, book.periods_per_year, None)
    wanted, seed, runs, amounts = risk_levels(levels), resolve_seed(seed), book.runs, book.amounts
    if paths is not None:
        require_count("paths", paths, 1000)
    size, steps = paths or _BATCH, len(runs) * asked[-1]
    Cost(
        steps * math.ceil(size / _BATCH) * (STEP_SECONDS + _BATCH * PATH_STEP_SECONDS), 12 * size * len(asked)
    ).require(
        f"Simulating {size:,} paths of {len(runs):,} assets over {asked[-1]:,} periods",
        "Use fewer paths or shorter horizons.",
    )
    notes = book.notes()
    coming = book.copula.latest()
    first, lost = _first_period(book, runs, seed), None
    if shock is not None or replay is not None:
        scenario = PriceScenario.of(book, shock, replay, coming.over(1), margins.spread(first[0]))
        runs = {
            name: after(run, scenario.returns[name], book.seed_of(name, seed)) for name, run in runs.items()
        }
        values = amounts * np.exp(scenario.returns.fillna(0.0).cumsum())
        lost, amounts = values.shift(1).fillna(amounts) - values, values.iloc[-1].rename("position")
        first, notes = _first_period(book, runs, seed), notes + scenario.notes

    most = paths or min(MOST_STEPS // steps, _MOST_PATHS)
    while True:
        tables = {1: first} | _later_periods(book, runs, [x for x in asked if x > 1], size, seed)
        rng, held = np.random.default_rng(derive_seed(seed, "copula")), amounts.to_numpy()
        found = [_figures(coming.over(x), tables[x], held, wanted, max(size, _BATCH), rng) for x in asked]
        parts, by_group = map(np.array, zip(*found, strict=True))
        totals, errors = parts.sum(-1), _error(by_group.sum(-1))
        worst = float((errors / np.abs(totals).clip(min=1e-6 * np.abs(held).sum())).max())
        # The margin is wide, since 32 groups give a rough estimate of an error.
        if (more := paths_for_precision(size, worst, most=most, batch=_BATCH, margin=1.4)) == size:
            break
        size = more
    if worst > PRECISION and not paths:
        notes.append(f"With {size:,} paths the largest Monte Carlo error is {worst:.1%}. More paths cut it.")

    names, index = losses.columns(wanted), pd.Index(asked, name="horizon")
    by_asset = pd.MultiIndex.from_product([index, amounts.index.rename("asset")])
    table = Risk(losses.with_errors(totals, errors, names, index))
    shares, noise = (x.transpose(0, 2, 1).reshape(len(by_asset), -1) for x in (parts, _error(by_group)))
    table.contributions = losses.with_errors(shares, noise, names, by_asset)
    table.alone = pd.DataFrame(
        np.vstack([losses.alone(tables[x][0], held, wanted) for x in asked]), by_asset, names
    )
    for part in (table.contributions, table.alone):
        part.insert(0, "position", np.tile(held, len(asked)))
    table.correlation = pd.DataFrame(coming.over(1).correlation, amounts.index, amounts.index)
    table.degrees_of_freedom = coming.degrees if len(held) > 1 else math.nan
    table.scenario, table.paths, table.notes = lost, size, notes
    table.positions = book.positions
    return table


def _dealt(run: PosteriorData, size: int, seed: int) -> dict[str, Tensor]:
    """Joint draws `[groups, size / groups]`. They are dealt in turn, so each group spans the posterior."""
    params, state = run.sample(math.ceil(size / _GROUPS) * _GROUPS, seed)
    return {name: x.unflatten(0, (-1, _GROUPS)).transpose(0, 1) for name, x in (params | state).items()}


def _first_period(book: Book, runs: Mapping[str, PosteriorData], seed: int) -> np.ndarray:
    """Quantiles `[1 + groups, assets, scores]`, by integration: from all the draws, then from each group."""

    def tables(name: str) -> np.ndarray:
        groups = _dealt(runs[name], _FIRST_DRAWS, book.seed_of(name, seed))
        whole = {key: x.flatten(0, 1)[None] for key, x in groups.items()}
        return np.vstack([margins.next_quantiles(book.outcomes[name], x) for x in (whole, groups)])

    return np.stack(book.each(tables), 1)


def _later_periods(
    book: Book, runs: Mapping[str, PosteriorData], horizons: list[int], paths: int, seed: int
) -> dict[int, np.ndarray]:
    """The same for each horizon, by simulation."""
    batches = math.ceil(paths / _BATCH)

    def batch(name: str, number: int) -> np.ndarray:
        draws = _dealt(runs[name], math.ceil(paths / batches), own := book.seed_of(name, seed, number))
        return margins.simulated(book.outcomes[name], draws, horizons, own)

    def tables(name: str) -> np.ndarray:
        returns = np.concatenate([batch(name, number) for number in range(batches)], 2)
        whole = returns.reshape(len(horizons), 1, -1)
        return np.concatenate([margins.sample_quantiles(x) for x in (whole, returns)], 1)

    return dict(zip(horizons, np.stack(book.each(tables), 2), strict=True)) if horizons else {}


def _figures(
    copula: Copula,
    tables: np.ndarray,
    amounts: np.ndarray,
    levels: Mapping[str, float],
    draws: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The positions' parts `[figures, assets]`, and what each group's own paths would make them."""
    whole, *groups = tables
    found = []
    for own in groups:
        places = losses.drawn_places(copula, amounts * margins.spread(whole), 2 * draws // _GROUPS, rng)
        found.append(
            [losses.tail_risk(losses.position_losses(places, x, amounts), levels) for x in (whole, own)]
        )
    pooled, separate = np.moveaxis(np.array(found), 1, 0)
    return pooled.mean(0), separate


def _error(by_group: np.ndarray) -> np.ndarray:
    """From `[horizons, groups, ...]`."""
    return by_group.std(1, ddof=1) / math.sqrt(_GROUPS)
