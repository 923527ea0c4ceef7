"""What is believed on a date, as draws that all bear the same risk premia."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsej.messages import InputError, Option
from torchsej.models.fields import Params
from torchsej.models.model import Model
from torchsej.models.risk_neutral.form import Range, RiskNeutral
from torchsej.pricing.dynamics import Dynamics, checked

_NEARLY = 0.999
_MOST_DRAWS = 100_000  # their mean is then good to 0.3% of a posterior sd, far inside the sampler's own error
_MOST_OUTSIDE, _MOST_EXPLODING = 0.9, 0.5  # shares of the draws, beyond an ordinary and a singular end


@dataclass(frozen=True)
class Draws:
    """Equally weighted joint draws: name -> `[N]`."""

    params: dict[str, Tensor]
    state: dict[str, Tensor]

    def __len__(self) -> int:
        return len(next(iter(self.params.values())))

    def fixing(self, values: Mapping[str, float]) -> Self:
        """With the parameters and states among `values` set to them."""
        return type(self)(
            *(
                {name: torch.zeros_like(x).double() + values.get(name, x) for name, x in group.items()}
                for group in (self.params, self.state)
            )
        )

    def at(self, rows: Tensor | slice) -> Self:
        return type(self)(*({name: x[rows] for name, x in g.items()} for g in (self.params, self.state)))

    def thinned(self, most: int) -> Self:
        """No more than `most` draws, evenly spaced."""
        stride = -(-len(self) // most)
        return self.at(slice(stride // 2, None, stride))

    def distinct(self, model: Model) -> tuple[Self, Tensor]:
        """One of each set of draws that differ in nothing that a price depends on, and the sets' shares."""
        form, values = model.risk_neutral(), self.params | self.state
        names = [*(x for x in form.model.priors if x not in form.unused()), *form.premia, *form.states()]
        columns = torch.stack([values[name].double() for name in names if name in values], 1)
        _, first, counts = np.unique(columns.cpu().numpy(), True, return_counts=True, axis=0)
        order = first.argsort()
        return self.at(torch.tensor(first[order])), columns.new_tensor(counts[order] / len(self))

    def collapsed(self, model: Model) -> Self:
        """One draw if nothing uncertain is left, and otherwise all of them."""
        distinct = self.distinct(model)[0]
        return distinct if len(distinct) == 1 else self

    def dynamics(self, model: Model, premia: Mapping[str, float]) -> Dynamics:
        """Under Q, with each draw's `nearest_premia`."""
        return self.variants(model, [premia])[0]

    def variants(self, model: Model, trials: Sequence[Mapping[str, float]]) -> list[Dynamics]:
        """The `dynamics` with each trial's values in place. The trials must have the same names."""
        size, groups = (
            len(self),
            [
                {name: x.double().repeat(len(trials)) for name, x in g.items()}
                for g in (self.params, self.state)
            ],
        )
        like = next(iter(groups[0].values()))
        values = {
            name: like.new_tensor([x[name] for x in trials]).repeat_interleave(size) for name in trials[0]
        }
        params, state = ({name: values.get(name, x) for name, x in group.items()} for group in groups)
        premia = {
            name: x
            for name, x in values.items()
            if name not in params | state or name in model.risk_neutral().premia
        }
        form, p, start = checked(model, params, state, premia)
        model.require_admissible(p)
        nearest = _nearest(model, form, p, premia, len(trials))[0]
        moved = form.change_measure(p.replace(**{name: x[:, None] for name, x in nearest.items()}))
        return list(Dynamics(form, moved, start, torch.arange(size).repeat(len(trials))).blocks(size))

    def premium_ranges(self, model: Model) -> dict[str, tuple[Tensor, Tensor]]:
        """For each premium, the least and the most `[N]` that each draw admits."""
        form, p, _ = checked(model, self.params, self.state, None)
        return {name: _inside(allowed, _NEARLY, _NEARLY) for name, allowed in form.premium_ranges(p).items()}

    def require_bearable(self, model: Model, premia: Mapping[str, float]) -> None:
        """Refuse a premium that too few draws admit: those held at their ends would set the price."""
        form, p, _ = checked(model, self.params, self.state, premia)
        for name, allowed in form.premium_ranges(p).items():
            outside = ~((allowed.low < p[name]) & (p[name] < allowed.high))
            if outside.double().mean() > (_MOST_EXPLODING if allowed.singular else _MOST_OUTSIDE):
                raise ValueError(
                    f"The risk premium {name} = {float(p[name][0]):g} is outside its admissible range in "
                    f"{int(outside.sum())} of {len(self)} draws: {allowed.reason}. Choose a value between "
                    f"{float(allowed.low.median()):.5g} and {float(allowed.high.median()):.5g}."
                )

    def nearest_premia(self, model: Model, premia: Mapping[str, float]) -> tuple[dict[str, Tensor], Tensor]:
        """The premia by draw, each held within that draw's admissible range, and which draws were held."""
        form, p, _ = checked(model, self.params, self.state, premia)
        return _nearest(model, form, p, premia, 1)


def warn_of_held_draws(model: Model, draws: Draws, premia: Mapping[str, float]) -> None:
    if held := int(draws.nearest_premia(model, premia)[1].sum()):
        warnings.warn(
            f"{held} of {len(draws)} draws take smaller risk premia, since these are near or beyond the "
            "edge of their admissible range.",
            stacklevel=3,
        )


def require_draws(size: int) -> None:
    """Check a number of posterior draws before any is made."""
    if size < 1:
        raise InputError(Option("draws"), f" must be at least 1, not {size}.")
    if size > _MOST_DRAWS:
        raise ValueError(
            f"The limit on draws is {_MOST_DRAWS:,}, not {size:,}. A few hundred are usually ample."
        )


def _nearest(
    model: Model, form: RiskNeutral, p: Params, given: Collection[str], trials: int
) -> tuple[dict[str, Tensor], Tensor]:
    """`Draws.nearest_premia`, for rows that hold so many trials one after another.

    A posterior's tail always has a few draws whose range is tiny, and near a singular end one of them would
    swamp the mean price. So a draw goes only half way to such an end, or as far as its trial's median does.
    """
    nearest = {name: p[name][:, 0] for name in form.premia}
    held = torch.zeros_like(next(iter(p.values()))[:, 0], dtype=torch.bool)
    for name, allowed in form.premium_ranges(p).items():
        if name in model.priors and name not in given:  # a learned premium is admissible as it is
            continue
        shares: list[Any] = [_NEARLY, _NEARLY]
        if allowed.singular:
            medians = (
                (p[name] / end).reshape(trials, -1).median(1).values for end in (allowed.low, allowed.high)
            )
            shares = [
                (x * (1 + 1e-12)).clamp(0.5, _NEARLY).repeat_interleave(len(held) // trials) for x in medians
            ]
        nearest[name] = p[name][:, 0].clamp(*_inside(allowed, *shares))
        held |= nearest[name] != p[name][:, 0]
    return nearest, held


def _inside(allowed: Range, low_share: float, high_share: float) -> tuple[Tensor, Tensor]:
    """These shares of the way from zero to each end, or as far beyond an end that leaves zero out."""
    low, high = allowed.low[:, 0], allowed.high[:, 0]
    return low * (1 + (1 - low_share) * low.sign()), high * (1 - (1 - high_share) * high.sign())
