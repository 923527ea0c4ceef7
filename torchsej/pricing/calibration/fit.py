"""Fit risk premia, parameters and states to quotes, by robust least squares in implied volatility.

To first order the loss is (16) of Fulop, Li and Yu (2015). A pilot on a few quotes finds the region, the
outliers are set aside, and the search ends on all the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from torchsej.models.model import Model
from torchsej.pricing.arguments import numbers
from torchsej.pricing.calibration.misfit import Misfit, Name, on
from torchsej.pricing.calibration.outliers import find_outliers, robust_sd
from torchsej.pricing.calibration.search import FEW_DRAWS, MOST_TRIALS, Box, Found, descend, explore
from torchsej.pricing.dynamics import Dynamics
from torchsej.progress import progress
from torchsej.spelling import require_known

_USUAL_TRIALS = 8  # of a search that settles, for the estimate of its cost
_QUOTES_A_VALUE = 5  # the default frees no more values than the quotes can fix
_GOOD, _POOR = 0.005, 0.01  # errors in volatility: the default frees no more, and a note says what to free
_LOSS_SDS, _LEAST_LOSS_SCALE = 6.0, 0.005  # so wide that the model's own misfit is least squares
_SEARCH_TOLERANCE = 2e-7  # of the forward; the prices that are reported have the full accuracy
_MOST_ROUNDS = 3  # of finding outliers and fitting again


@dataclass(frozen=True)
class Fit:
    """What `fit_quotes` finds. The fields are described in `Calibration`, but `free` has a panel's states."""

    premia: dict[str, float]
    free: dict[Name, float]
    quotes: pd.DataFrame
    objective: float
    starting_rmse: float
    converged: bool
    notes: list[str]


@progress("Calibrating")
def fit_quotes(misfit: Misfit, free: Sequence[str] | None) -> Fit:
    """A name in `free` takes one fitted value in place of its draws. None frees as little as fits well."""
    model, quotes = misfit.model, misfit.quotes
    choices = _default_choices(misfit) if free is None else [_checked(model, free)]
    _require_feasible(misfit, choices[-1])
    pilot, notes = misfit.pilot(), []
    for names in choices:
        absorbed = _absorbed_premia(misfit, names)
        fitted = [name for name in model.risk_neutral().premia if name not in absorbed]
        held = {date: x.fixing(dict.fromkeys(absorbed, 0.0)) for date, x in misfit.draws.items()}
        box = Box.of(model, held, [*fitted, *names])
        trial = replace(
            pilot, draws={date: x.fixing(dict.fromkeys(absorbed, 0.0)) for date, x in pilot.draws.items()}
        )
        if names is choices[-1] or robust_sd(explore(trial, box, several=False).residuals) < _GOOD:
            break
    if free is None and names:
        notes.append(f"The risk premia alone fit poorly, so these were freed: {' '.join(names)}.")
    if absorbed:
        notes.append(
            f"The free parameters are risk-neutral ones, with {' and '.join(absorbed)} held at zero."
        )
    rough = replace(misfit, pricer=replace(misfit.pricer, tolerance=_SEARCH_TOLERANCE))
    starting = rough.volatilities(rough.time_values([{}])[0]).numpy() - quotes.implied_volatility.to_numpy()
    found, outliers = _without_outliers(replace(rough, draws=held), box, explore(trial, box))
    values = _within_ranges(misfit, box.trial(found.point))
    for name, side in box.on_bounds(found.point).items():
        named = name if isinstance(name, str) else f"{name[0]} on {name[1]:%Y-%m-%d}"
        notes.append(f"{named} ended on its {side} bound, {values[name]:.3g}, the edge of its range.")
    premia = {name: values.pop(name, 0.0) for name in model.risk_neutral().premia}
    moved = torch.cat([x.fixing(on(None, values)).nearest_premia(model, premia)[1] for x in held.values()])
    if moved.any():
        notes.append(f"{int(moved.sum())} of {len(moved)} draws take smaller premia, to stay in range.")
    if not found.settled:
        notes.append(f"The search had not settled after {MOST_TRIALS} trials. Free fewer parameters.")

    time_values = misfit.time_values([premia | values])[0]
    misses, volatilities = (
        time_values - numbers("time_value", quotes.time_value),
        misfit.volatilities(time_values),
    )
    quotes = quotes.assign(
        model_price=quotes.price + quotes.discount * quotes.forward * misses.numpy(),
        model_volatility=volatilities.numpy(),
        error=volatilities.numpy() - quotes.implied_volatility,
        outlier=outliers,
    )
    if rms(quotes.error[~outliers]) > _POOR:
        notes.append(_advice(model, names))
    objective = rms((misses / misfit.vegas).numpy()[~outliers])
    return Fit(premia, values, quotes, objective, rms(starting[~outliers]), found.settled, notes)


def rms(errors: np.ndarray | pd.Series) -> float:
    return float(np.sqrt(np.mean(np.square(np.asarray(errors)))))


def _without_outliers(misfit: Misfit, box: Box, found: Found) -> tuple[Found, np.ndarray]:
    """The fit to the sound quotes, and which the outliers are. They are judged again after each fit."""
    outliers = None
    for _ in range(_MOST_ROUNDS):
        errors = misfit.residuals([box.trial(found.point)], FEW_DRAWS)[0]
        judged = find_outliers(misfit.quotes, errors)
        if outliers is not None and (judged != outliers).sum() <= len(judged) // 1000:
            break
        outliers, scale = judged, max(_LOSS_SDS * robust_sd(errors), _LEAST_LOSS_SCALE)
        found = descend(replace(misfit, quotes=misfit.quotes[~judged]), box, found.point, scale)
    return found, judged


def _within_ranges(misfit: Misfit, values: dict[Name, float]) -> dict[Name, float]:
    """With the premia inside the range that the other values leave them."""
    premia = [name for name in misfit.model.risk_neutral().premia if name in values]
    box = Box.of(misfit.model, {date: x.fixing(on(date, values)) for date, x in misfit.draws.items()}, premia)
    lows, highs = box.trial(box.low), box.trial(box.high)
    return values | {name: min(max(values[name], lows[name]), highs[name]) for name in premia}


def _freeable(model: Model) -> tuple[list[str], list[str]]:
    """The continuous states, and the parameters, that prices depend on."""
    form = model.risk_neutral()
    states = [name for name, support in form.states().items() if not support.is_discrete]
    return states, [name for name in form.model.priors if name not in (*form.unused(), *form.premia)]


def _everything(model: Model) -> list[str]:
    states, parameters = _freeable(model)
    return states + [name for name in parameters if name in model.free_priors]


def _default_choices(misfit: Misfit) -> list[list[str]]:
    """Nothing, then the states, then everything, as far as the quotes go. A panel keeps to the premia."""
    model, choices = misfit.model, [list[str]()]
    for names in (_freeable(model)[0], _everything(model)) if len(misfit.draws) == 1 else ():
        values = len(names) + len(model.risk_neutral().premia)
        if names != choices[-1] and len(misfit.quotes) >= _QUOTES_A_VALUE * values:
            choices.append(names)
    return choices


def _checked(model: Model, free: Sequence[str]) -> list[str]:
    (states, parameters), names = _freeable(model), []
    for name in free:
        require_known("name to free", name, [*parameters, *states, "all", "none"])
        names += {"all": _everything(model), "none": []}.get(name, [name])
    return list(dict.fromkeys(names))


def _require_feasible(misfit: Misfit, free: Sequence[str]) -> None:
    count, first = len(misfit.quotes), next(iter(misfit.draws.values()))
    names = [*misfit.model.risk_neutral().premia, *free]
    if count < len(names):
        raise ValueError(f"{count} usable quotes cannot fix {', '.join(names)}. Give more, or free less.")
    misfit.cost().repeated(_USUAL_TRIALS * (1 + len(names) * misfit.pricer.simulates)).require(
        f"Calibrating to {count:,} quotes on {len(misfit.draws):,} dates with {len(first):,} draws",
        "Use fewer draws or dates, or free fewer parameters.",
        next(iter(first.params.values())).device,
    )


def _absorbed_premia(misfit: Misfit, free: Sequence[str]) -> list[str]:
    """The premia whose effect the `free` parameters can undo, so that no quote can fix them."""
    model, (date, draws) = misfit.model, next(iter(misfit.draws.items()))
    form, one = model.risk_neutral(), draws.thinned(1)
    if misfit.pricer.simulates or not (form.premia and (names := [x for x in free if x in one.params])):
        return []
    zero = dict.fromkeys(form.premia, 0.0)
    box = Box.of(model, {date: one}, [*form.premia, *names])
    centre = np.where(
        np.arange(len(box.names)) < len(zero), 0, box.start.clip(box.low + 0.01, box.high - 0.01)
    )
    trials = [
        on(date, box.trial(centre + side * step)) for side in (-1e-4, 1e-4) for step in np.eye(len(centre))
    ]
    rows = Dynamics.side_by_side(one.variants(model, trials))
    z = 0.5 + 1j * torch.logspace(0, 1.5, 8, dtype=torch.float64, device=rows.device)
    moments = torch.view_as_real(rows.transform(z, z.real.new_tensor([0.05, 0.3, 1.5]), 1e-7))
    slopes = moments.reshape(2, len(centre), -1).diff(dim=0)[0].T.cpu().numpy()
    own, others = slopes[:, : len(zero)], slopes[:, len(zero) :]
    left = own - others @ np.linalg.lstsq(others, own)[0]
    return [name for name, x, y in zip(zero, left.T, own.T, strict=True) if rms(x) <= 1e-6 * rms(y)]


def _advice(model: Model, free: Sequence[str]) -> str:
    if left := [name for name in _everything(model) if name not in free]:
        return f"The fit is poor. Free more: --free {' '.join([*free, *left])}."
    return (
        f"The fit is poor with everything free. {model.name} may not take this shape: try a model with more "
        "jumps, or fewer expiries."
    )
