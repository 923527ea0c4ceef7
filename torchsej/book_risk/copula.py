"""A t copula whose correlation moves over time, fitted on each date to the earlier transforms alone.

The correlation is Engle's (2002) dynamic conditional one, of the transforms' normal scores: a weighted mean
of their moments over all earlier dates and of an exponential average. Its two parameters and the degrees of
freedom are those of a grid that have predicted best so far. They are judged on neighbouring pairs of assets,
which is the composite likelihood of Pakel, Shephard, Sheppard and Engle (2021).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy import special

#: The exponential averages' decays, the first standing for the mean of all dates, and their possible weights.
_DECAYS, _WEIGHTS = np.array([1.0, 0.9, 0.95, 0.975, 0.99]), (0.2, 0.4, 0.6, 0.8, 0.95)
_CANDIDATES = [(0, 0.0), *product(range(1, len(_DECAYS)), _WEIGHTS)]
#: Before any date can choose, the first of these is taken.
_DEGREES = (8.0, 3.0, 4.0, 5.0, 6.0, 10.0, 14.0, 20.0, 40.0, 200.0)
#: A pair's likelihood counts once it has so many common dates, and it has no correlation with fewer.
LEAST_COMMON = 20
#: A transform nearer to 0 or 1 than this score is a fault of its forecast, and says no more of dependence.
_LARGEST_SCORE = 5.0
_MOST_CORRELATION = 0.9999


@dataclass(frozen=True)
class Copula:
    """`correlation` is `[assets, assets]`."""

    correlation: np.ndarray
    degrees: float


@dataclass(frozen=True)
class Belief:
    """What the earlier dates say of a coming one.

    Attributes:
        settled, recent: `[3, assets, assets]`, mean moments over all dates and by the exponential average.
        weight: of `recent` on the coming date. On each later one it shrinks by `persistence`.
    """

    settled: np.ndarray
    recent: np.ndarray
    weight: float
    persistence: float
    degrees: float

    def over(self, horizon: int) -> Copula:
        """The copula of the returns over so many periods.

        Their sum is nearer to normal than one period's, though less so than independent returns would make
        it, since volatilities rise together. The root of the horizon reproduces simulated GARCH books.
        """
        weight = self.weight * float(np.mean(self.persistence ** np.arange(horizon)))
        correlation = _correlation(self.settled + weight * (self.recent - self.settled), self.degrees)
        np.fill_diagonal(correlation, 1.0)
        return Copula(correlation, self.degrees * math.sqrt(horizon))


def normal_scores(transforms: np.ndarray) -> np.ndarray:
    return special.ndtri(transforms).clip(-_LARGEST_SCORE, _LARGEST_SCORE)


def t_scores(scores: np.ndarray, degrees: float) -> np.ndarray:
    """The quantiles of a t that have these normal scores."""
    return np.sinh(np.interp(scores, *_t_table(degrees)))


@cache
def _t_table(degrees: float) -> tuple[np.ndarray, np.ndarray]:
    scores = np.linspace(-8, 8, 1601)
    return scores, np.arcsinh(special.stdtrit(degrees, special.ndtr(-np.abs(scores))) * -np.sign(scores))


class MovingCopula:
    """Fitted to normal `scores` `[dates, assets]`, which are NaN where an asset has none."""

    def __init__(self, scores: np.ndarray) -> None:
        self._scores, self._best = scores, _best_so_far(scores)

    def before(self, rows: Sequence[int]) -> Iterator[Belief]:
        """For each of some increasing rows, from the earlier ones alone."""
        every, wanted = np.arange(self._scores.shape[1]), set(rows)
        for row, (sums, counts) in enumerate(_moments(self._scores, every[:, None], every[None])):
            if row in wanted:
                candidate, degrees = divmod(int(self._best[row]), len(_DEGREES))
                kind, weight = _CANDIDATES[candidate]
                settled, recent = (sums[k] / np.maximum(counts[k], 1) for k in (0, kind))
                persistence = _DECAYS[kind] + weight * (1 - _DECAYS[kind])
                yield Belief(settled, recent, weight, persistence, _DEGREES[degrees])

    def latest(self) -> Belief:
        """For the date after the last."""
        return next(self.before([len(self._scores)]))


def _moments(
    scores: np.ndarray, one: np.ndarray, other: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Before each date and after the last: for each decay and pair of assets, the discounted sums of the
    product and of both squares `[decays, 3, ...]`, and of the dates. A pair counts its common dates alone."""
    shape = np.broadcast_shapes(one.shape, other.shape)
    decays = _DECAYS.reshape(-1, *[1] * (len(shape) + 1))
    sums = np.zeros((len(_DECAYS), 4, *shape))
    for seen, day in zip(~np.isnan(scores), np.nan_to_num(scores), strict=True):
        yield sums[:, :3], sums[:, 3]
        both = seen[one] & seen[other]
        x, y = day[one] * both, day[other] * both
        sums = sums * np.where(both, decays, 1.0) + np.stack([x * y, x * x, y * y, both])
    yield sums[:, :3], sums[:, 3]


def _correlation(moments: np.ndarray, degrees: float) -> np.ndarray:
    """The copula's, which exceeds that of its normal scores by about the term added here."""
    plain = moments[0] / np.sqrt(moments[1] * moments[2]).clip(min=1e-300)
    return (plain + 0.4 / degrees**2 * plain * (1 - plain**2)).clip(-1, 1)


def _best_so_far(scores: np.ndarray) -> np.ndarray:
    """`[dates + 1]`: the flat index of the candidate and degrees that are likeliest before each date."""
    one = np.arange(scores.shape[1] - 1)
    sums, counts = map(np.array, zip(*_moments(scores, one, one + 1), strict=True))
    means = np.moveaxis(sums[:-1] / np.maximum(counts[:-1, :, None], 1), 0, 2)  # [decays, 3, dates, pairs]
    counted = (counts[:-1, 0] >= LEAST_COMMON) & ~np.isnan(scores[:, :-1] + scores[:, 1:])
    mixed = np.stack([means[0] + weight * (means[kind] - means[0]) for kind, weight in _CANDIDATES], 1)
    gains = np.zeros((len(scores) + 1, len(_CANDIDATES), len(_DEGREES)))
    for k, degrees in enumerate(_DEGREES):
        x = t_scores(np.nan_to_num(scores), degrees)
        correlation = _correlation(mixed, degrees).clip(-_MOST_CORRELATION, _MOST_CORRELATION)
        gains[1:, :, k] = (log_density(x[:, :-1], x[:, 1:], correlation, degrees) * counted).sum(2).T
    return gains.cumsum(0).reshape(len(gains), -1).argmax(1)


def log_density(x: np.ndarray, y: np.ndarray, correlation: np.ndarray, degrees: float) -> np.ndarray:
    """Of a pair's t copula, at the t scores `x` and `y`."""
    half, rest = degrees / 2, 1 - correlation**2
    constant = math.lgamma(half + 1) + math.lgamma(half) - 2 * math.lgamma(half + 0.5)
    margins = constant + (half + 0.5) * (np.log1p(x * x / degrees) + np.log1p(y * y / degrees))
    distance = (x * x + y * y - 2 * x * y * correlation) / (degrees * rest)
    return margins - np.log(rest) / 2 - (half + 1) * np.log1p(distance)
