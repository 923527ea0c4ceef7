"""The work of `torchsej risk`: from run folders and positions to the risk, a scenario and the backtest."""

import warnings
from collections.abc import Collection, Sequence
from typing import Any

from torchsej.book_risk.book import Book
from torchsej.book_risk.history import NoHistoryError, backtest_of
from torchsej.book_risk.risk import risk_of
from torchsej.book_risk.scenario import stretch_of
from torchsej.data.positions.reader import read_positions
from torchsej.data.read_options import ReadOptions
from torchsej.messages import InputError, Option
from torchsej.observations.loading import load_returns
from torchsej.report.book import BookReport
from torchsej.runs.books.loading import load_assets


def risk_report(
    folders: Sequence[str],
    positions: str | float,
    reading: ReadOptions,
    *,
    own_models: Collection[str],
    horizons: Sequence[int],
    levels: Sequence[float],
    shock: Any,
    replay: Sequence[str] | None,
    replay_data: str | None,
    judged: tuple[str | None, str | None] | None,
    paths: int | None,
    seed: int,
) -> BookReport:
    """`risk` and `backtest` describe most of the arguments.

    Args:
        folders: of books, or of runs that are named after their assets.
        positions: a file, which is read with the options `reading`, or the amount held of the only asset.
        replay_data: a price file with the dates to `replay`, if the runs lack them.
        judged: the first and last date of the backtest, or None for no backtest.
    """
    runs = load_assets(folders, own_models)
    assets = [*runs, *(name for name in runs.unavailable if name not in runs)]
    if isinstance(positions, str):
        book = Book.of(runs, read_positions(positions, reading, assets))
    elif len(assets) == 1:
        book = Book.of(runs, {assets[0]: positions})
    else:
        raise InputError("Give ", Option("positions", ...), " FILE, since there are runs of several assets.")
    for message in book.out_of_date():
        warnings.warn(message, stacklevel=2)
    past_moves = replay if replay_data is None else _replayed(replay_data, replay, book)
    stressed, past = None, None
    if shock is not None or replay is not None:
        stressed = risk_of(book, horizons, levels, shock=shock, replay=past_moves, paths=paths, seed=seed)
    now = risk_of(book, horizons, levels, shock=None, replay=None, paths=paths, seed=seed)
    try:
        if judged:
            past = backtest_of(book, horizons, levels, start=judged[0], end=judged[1], seed=seed)
    except NoHistoryError as reason:
        now.notes.append(f"There is no backtest. {reason}")
    return BookReport(book, now, stressed, past)


def _replayed(data: str, dates: Sequence[str] | None, book: Book) -> Any:
    if dates is None:
        raise InputError(
            Option("replay_data"), " needs the dates to replay: add ", Option("replay"), " FIRST LAST."
        )
    returns = load_returns(data, ticker="all")
    if returns.shape[1] == len(book.runs) == 1:
        returns = returns.set_axis(list(book.runs), axis=1)
    return stretch_of(returns, dates)
