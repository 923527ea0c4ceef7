"""The kind of each period in a series: complete, missing, partly missing, or with a stale price.

A return of zero is a move of under half a tick, or a period with no trade. Where zeros are rare, each is
taken as a small move. Where they are common the price is stale, and any volatility model would fit them by
switching between no volatility and far too much, so the filters skip those periods. A period's kind depends
on its own values and on earlier ones alone.
"""

from collections.abc import Sequence

import numpy as np

#: A period has all of the observed columns, none of them, or some; or its price is stale.
COMPLETE, MISSING, PARTIAL, STALE = range(4)
#: A smaller return is a zero. Vendors' adjusted prices are float32, whose rounding moves a price by 2e-7.
HALF_TICK = 5e-7
# A zero is stale if it follows `_FEWEST_ZEROS` in a row, or if at least that many of the last `WINDOW`
# returns, and `_STALE_SHARE` of them, were zeros. The S&P 500 since 1950 and WTI since 1986 never get there,
# while `sv` bears the tenth of all returns that can remain as ordinary zeros.
WINDOW, _STALE_SHARE, _FEWEST_ZEROS = 60, 0.15, 2


def kinds_of(observed: np.ndarray, *, are_returns: bool, earlier_zeros: Sequence[bool] = ()) -> np.ndarray:
    """uint8 `[T]`: the kind of each period of the `observed` columns `[T]` or `[T, K]`.

    Only returns can be stale. `earlier_zeros` are the `zeros_in` the periods before, of which the last
    `WINDOW` count.
    """
    missing = np.isnan(observed[:, None] if observed.ndim == 1 else observed)
    kinds = np.where(missing.all(1), MISSING, PARTIAL * missing.any(1)).astype(np.uint8)
    if are_returns and (zeros := zeros_in(observed)).any():
        kinds[_stale(zeros, earlier_zeros)] = STALE
    return kinds


def zeros_in(returns: np.ndarray) -> np.ndarray:
    """bool `[T]`: the periods of `returns` `[T]` or `[T, K]` in which no price moved."""
    return (np.abs(returns[:, None] if returns.ndim == 1 else returns) < HALF_TICK).all(1)


def _stale(zeros: np.ndarray, earlier: Sequence[bool]) -> np.ndarray:
    counts = np.concatenate([[0], earlier, zeros]).astype(int).cumsum()
    now = np.arange(len(earlier), len(earlier) + len(zeros))
    recent, latest = (counts[now] - counts[np.maximum(now - back, 0)] for back in (WINDOW, _FEWEST_ZEROS))
    common = recent >= np.maximum(_STALE_SHARE * np.minimum(now, WINDOW), _FEWEST_ZEROS)
    return zeros & (common | (latest == _FEWEST_ZEROS))
