"""A model under Q at N checked sets of parameters, premia and states."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.priors.prior import bounds
from torchsej.models.risk_neutral.form import RiskNeutral
from torchsej.pricing.arguments import numbers
from torchsej.spelling import require_known

Values = Mapping[str, Any]


@dataclass(frozen=True)
class Dynamics:
    """`p` is under Q. Its tensors and the state's are float64 `[N, 1]`.

    Rows with the same number among `streams` `[N]` are simulated with the same random numbers.
    """

    form: RiskNeutral
    p: Params
    state: State
    streams: Tensor

    @classmethod
    def of(cls, model: Model, params: Values, state: Values | None, premia: Values | None) -> Self:
        """Each value is a number or has shape `[N]`. The work goes to the device of any tensor among them."""
        form, p, start = checked(model, params, state, premia)
        for name, allowed in form.premium_ranges(p).items():
            low, high, reason = allowed.low, allowed.high, allowed.reason
            if not low.is_meta and (outside := ~((low < p[name]) & (p[name] < high))).any():
                value, least, most = (float(x.detach()[outside][0]) for x in (p[name], low, high))
                where = f" in {int(outside.sum())} of {len(low)} parameter sets" if len(low) > 1 else ""
                raise ValueError(
                    f"The risk premium {name} = {value:g} is outside its admissible range{where}: {reason}. "
                    f"Choose a value between {least:.5g} and {most:.5g}."
                )
        return cls(form, form.change_measure(p), start, torch.arange(len(next(iter(p.values())))))

    def __len__(self) -> int:
        return len(self.streams)

    def __getitem__(self, rows: slice) -> Self:
        p, state = ({name: x[rows] for name, x in group.items()} for group in (self.p, self.state))
        return type(self)(self.form, Params(p), State(state), self.streams[rows])

    @property
    def device(self) -> torch.device:
        return next(iter(self.p.values())).device

    @classmethod
    def side_by_side(cls, variants: Sequence[Self]) -> Self:
        """The first row of each variant, then the second of each, and so on."""
        p, state = (
            {name: torch.stack([x[name] for x in group], 1).flatten(0, 1) for name in group[0]}
            for group in ([x.p for x in variants], [x.state for x in variants])
        )
        return cls(
            variants[0].form, Params(p), State(state), variants[0].streams.repeat_interleave(len(variants))
        )

    def blocks(self, size: int) -> Iterator[Self]:
        """The rows in order, `size` at a time."""
        return (self[first : first + size] for first in range(0, len(self), size))

    def shifted(self, volatility: float) -> Self | None:
        """With today's volatility higher by so much, or None if the form has none to move."""
        moved = self.form.shift_volatility(self.p, self.state, volatility)
        return moved and replace(self, p=moved[0], state=moved[1])

    def transform(self, z: Tensor, maturities: Tensor, tolerance: float) -> Tensor:
        """`[N, T, U]`: E[(S / F)**z], for maturities in any order."""
        if (maturities.diff() > 0).all():
            return self.form.transform(self.p, self.state, z, maturities, tolerance)
        years, position = maturities.unique(return_inverse=True)
        return self.form.transform(self.p, self.state, z, years, tolerance)[:, position]


def checked(
    model: Model, params: Values, state: Values | None, premia: Values | None
) -> tuple[RiskNeutral, Params, State]:
    """The form, the physical parameters with the premia among them, and the state."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, such as get_model('heston'), not {model!r}.")
    form = _form_of(model)
    params, state, premia = _named("params", params), _named("state", state), _named("premia", premia)
    for name in premia:
        require_known(f"{model.name} risk premium", name, form.premia)
    if missing := [name for name in form.states() if name not in state]:
        raise ValueError(f"The state of {model.name} needs a value for {', '.join(missing)}.")
    tensors = [x for x in (*params.values(), *state.values(), *premia.values()) if isinstance(x, Tensor)]
    device = next((x.device for x in tensors if x.device.type != "cpu"), torch.device("cpu"))
    p = model.bind(dict.fromkeys(form.unused(), 0.0) | params, device, form.may_vanish())
    given = [name for name in form.premia if name in premia or name not in p]  # the others are learned
    p |= {name: _column(name, premia.get(name, 0.0), constraints.real) for name in given}
    start = {name: _column(name, state[name], support) for name, support in form.states().items()}
    sizes = {len(x) for x in (*p.values(), *start.values())} - {1}
    if len(sizes) > 1:
        raise ValueError(f"Parameters, state and premia must share one length N, not {sorted(sizes)}.")
    size = max(sizes, default=1)
    wide = [{name: x.to(device).expand(size, 1) for name, x in group.items()} for group in (p, start)]
    return form, Params(wide[0]), State(wide[1])


@lru_cache(8)
def _form_of(model: Model) -> RiskNeutral:
    """The same form each time, so that its steps are traced once."""
    return model.risk_neutral()


def _named(what: str, given: Values | None) -> dict[str, Any]:
    if given is not None and not hasattr(given, "keys"):
        raise ValueError(f"{what} must be a dict of names and values, not {given!r}.")
    return {} if given is None else dict(given)


def _column(name: str, given: Any, support: constraints.Constraint) -> Tensor:
    value = numbers(name, given)
    if value.ndim > 1 or not value.numel():
        raise ValueError(f"{name} must be a number or have shape [N], not {list(value.shape)}.")
    value = value.reshape(-1, 1)
    if not value.is_meta and (outside := ~(support.check(value) & value.isfinite())).any():
        low, high = bounds(support)
        raise ValueError(
            f"{name} = {float(value.detach()[outside][0]):g} is outside its support: it must be "
            f"{'a whole number' if support.is_discrete else 'finite and'} between {low:g} and {high:g}."
        )
    return value
