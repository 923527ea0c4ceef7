"""A book's losses, drawn from a copula and each asset's quantiles, and their risk by position.

Most of a loss is explained by one direction of the copula's t vector: that of the book taken as linear. The
component along it is a univariate t, which is stratified, and most finely where the losses are. Given it,
the rest of the vector is a t with one more degree of freedom. A thousand weighted draws then do the work
of some hundred thousand blind ones.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import pandas as pd
import torch
from scipy import special

from torchsej.book_risk.copula import Copula, t_scores
from torchsej.book_risk.margins import SCORES

_POWER = 3  # the strata's edges are this power of evenly spaced ones
_ALONE = 2048  # strata for a position alone
_LAST_PLACE = len(SCORES) - 1.001
_SLOTS = 2**16  # of the table that leads from a t score to its place among `SCORES`
#: A position's part in the value at risk is its mean loss where the book's loss has between 1 - x and 1 + x
#: times the level as its chance of being exceeded.
_NEIGHBOURHOOD = 0.5
_THRESHOLDS = 5  # in that neighbourhood, over which the variance of a breach's chance is averaged


def drawn_places(copula: Copula, exposures: np.ndarray, size: int, rng: np.random.Generator) -> torch.Tensor:
    """`[assets, size]`: for each of the `strata`, where each asset's return lies among `SCORES`.

    `exposures` `[assets]` is what each position gains by a typical rise of its asset.
    """
    degrees, root = copula.degrees, _root(copula.correlation)
    direction = -root.T @ exposures
    length = np.linalg.norm(direction)
    direction = direction / length if length else np.eye(len(direction))[-1]
    chances = (np.arange(size) / size) ** _POWER + strata(size) * rng.uniform(1e-3, 1, size)
    along = -t_scores(special.ndtri(chances), degrees)
    scale = np.sqrt((degrees + along**2) / rng.chisquare(degrees + 1, size))
    loadings = root @ direction
    across = (root - np.outer(loadings, direction)).astype(np.float32)
    normals = torch.randn(len(root), size, generator=torch.Generator().manual_seed(int(rng.integers(2**62))))
    x = (torch.from_numpy(across) @ normals).mul_(torch.from_numpy(scale).float())
    x.addr_(torch.from_numpy(loadings).float(), torch.from_numpy(along).float())
    return _places(degrees).take(x.div_(x.abs().add_(1)).add_(1).mul_(_SLOTS / 2).long())


def strata(size: int) -> np.ndarray:
    """The probability that each draw stands for."""
    return np.diff((np.arange(size + 1) / size) ** _POWER)


def position_losses(places: torch.Tensor, quantiles: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """float32 `[assets, size]`, in money, from each asset's `quantiles` `[assets, SCORES]`."""
    table, low = torch.from_numpy(quantiles), places.long()
    returns = table.gather(1, low).addcmul_(table.diff().gather(1, low), places.frac())
    return returns.expm1_().mul_(torch.from_numpy(-amounts).float()[:, None]).numpy()


def tail_risk(losses: np.ndarray, levels: Mapping[str, float]) -> np.ndarray:
    """`[2 levels, assets]`: each position's part in the `columns`. A row adds up to the book's figure."""
    total = losses.sum(0, dtype=float)
    order = np.argsort(-total)
    weights = strata(len(total))[order]
    reached, shares, risks = weights.cumsum(), np.zeros((len(levels), 2, len(total)), np.float32), []

    def between(low: float, high: float) -> np.ndarray:
        return (reached.clip(low, high) - (reached - weights).clip(low, high)) / (high - low)

    for k, level in enumerate(levels.values()):
        shares[k, 0, order] = between(level * (1 - _NEIGHBOURHOOD), level * (1 + _NEIGHBOURHOOD))
        shares[k, 1, order] = between(0, level)
        risks.append(np.interp(level, reached - weights / 2, total[order]))
    parts = (shares.reshape(-1, len(total)) @ losses.T).astype(float)
    near = parts[::2]
    sizes = np.abs(near) / np.abs(near).sum(1, keepdims=True).clip(min=1e-300)
    near += (risks - near.sum(1))[:, None] * sizes
    return parts


def stratified_errors(total: np.ndarray, levels: Mapping[str, float]) -> np.ndarray:
    """`[2 levels]`: the Monte Carlo errors of `tail_risk` for a book's `total` loss in each of the `strata`.

    Each stratum has one draw, so its variance is judged by how it departs from its two neighbours.
    """
    weights, order, errors = strata(len(total)), np.argsort(-total), []
    reached = weights[order].cumsum() - weights[order] / 2
    for level in levels.values():
        chances = level * (1 + _NEIGHBOURHOOD * np.array([-1, 0, 1]))
        high, risk, low = np.interp(chances, reached, total[order])
        thresholds = np.linspace(low, high, _THRESHOLDS)[:, None]
        breaches = np.square(weights[1:-1] * np.diff(1.0 * (total > thresholds), 2)).sum(1).mean() / 6
        excess = np.square(weights[1:-1] * np.diff((total - risk).clip(min=0), 2)).sum() / 6
        errors += [breaches**0.5 * (high - low) / (2 * _NEIGHBOURHOOD * level), excess**0.5 / level]
    return np.array(errors)


def alone(quantiles: np.ndarray, amounts: np.ndarray, levels: Mapping[str, float]) -> np.ndarray:
    """`[assets, 2 levels]`: the `columns` of each position held alone."""
    weights = strata(_ALONE)
    scores = special.ndtri(weights.cumsum() - weights / 2) * np.sign(amounts)[:, None]
    places = torch.from_numpy(np.interp(scores, SCORES, np.arange(len(SCORES))).clip(max=_LAST_PLACE)).float()
    return np.hstack([tail_risk(row[None], levels) for row in position_losses(places, quantiles, amounts)]).T


def columns(levels: Mapping[str, float]) -> list[str]:
    return [f"{name}_{suffix}" for suffix in levels for name in ("value_at_risk", "expected_shortfall")]


def with_errors(values: np.ndarray, errors: np.ndarray, names: list[str], index: pd.Index) -> pd.DataFrame:
    """Each of the figures `[rows, names]`, and its `_error` beside it."""
    headings = [name + end for name in names for end in ("", "_error")]
    return pd.DataFrame(np.stack([values, errors], 2).reshape(len(index), -1), index, headings)


def _root(correlation: np.ndarray) -> np.ndarray:
    """A square root. Pairs with different common dates can leave a negative eigenvalue, which is dropped."""
    try:
        return np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(np.where(values > 1e-12, values, 0.0))
        return root / np.linalg.norm(root, axis=1, keepdims=True)


@lru_cache(maxsize=32)
def _places(degrees: float) -> torch.Tensor:
    """By slot of `x / (1 + |x|)`, the fractional position among `SCORES` of the t score `x`."""
    knots, middles = t_scores(SCORES, degrees), (np.arange(_SLOTS + 1) + 0.5) * 2 / _SLOTS - 1
    x = middles / (1 - np.abs(middles)).clip(min=1e-9)
    places = np.interp(np.arcsinh(x), np.arcsinh(knots), np.arange(len(SCORES)))
    return torch.from_numpy(places.clip(max=_LAST_PLACE)).float()
