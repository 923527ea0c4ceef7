"""Batched Riccati equations `y' = linear * y + rest(t, y)`, which are stiff at high frequencies.

Krogstad's exponential Runge-Kutta scheme takes the diagonal `linear` part exactly. Each step is taken
whole and in halves: the difference sets the next step's length, and is extrapolated away.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsej.models.risk_neutral import complex_functions

Field = Callable[[float, Tensor], Tensor]

_MAX_STEPS = 20_000


def solve(
    linear: Tensor, rest: Field, start: Tensor, times: Sequence[float], weigh: Field, tolerance: float
) -> Tensor:
    """`[C, N, T, U]`: the solution from `start` `[C, N, U]` at increasing `times`.

    The error of a step, times `weigh(t, y)` as it opens, stays within `tolerance`.
    """
    t, y, length, steps, solution = 0.0, start, min(times[0], 0.01), 0, []
    for target in times:
        while t < target:
            steps += 1
            if steps > _MAX_STEPS + len(times) or length < 1e-14:
                raise ValueError(
                    f"The model moves too fast for its transform to be solved over {target:g} years. "
                    "Check the units of the parameters, which are per year."
                )
            pieces = math.ceil((target - t) / length)
            h = (target - t) / pieces
            quarter = _phi(linear * (h / 4))
            half = _doubled(quarter)
            slope, short = rest(t, y), _Scheme(rest, h / 2, quarter, half)
            middle = short.step(t, y, slope)
            fine = short.step(t + h / 2, middle, rest(t + h / 2, middle))
            error = (fine - _Scheme(rest, h, half, _doubled(half)).step(t, y, slope)) / 15
            sizes = torch.view_as_real(error.detach()).abs() * weigh(t, y).detach()[..., None]
            excess = float(sizes.max().nan_to_num(math.inf)) / tolerance
            if excess <= 1:
                t, y = target if pieces == 1 else t + h, fine + error
            proposed = h * min(max(0.85 * (excess + 1e-10) ** -0.2, 0.1), 4.0)
            length = max(proposed, length) if excess < 0.1 else proposed
        solution.append(y)
    return torch.stack(solution, 2)


class _Scheme:
    """One step of length `h`, from the phi functions of `linear * h / 2` and of `linear * h`."""

    def __init__(self, rest: Field, h: float, half: Sequence[Tensor], whole: Sequence[Tensor]) -> None:
        self.rest, self.h = rest, h
        self.half = half[0], h / 2 * half[1], h * half[2]
        self.whole = whole[0], h * whole[1], 2 * h * whole[2]
        self.inner, self.last = h * (2 * whole[2] - 4 * whole[3]), h * (4 * whole[3] - whole[2])

    def step(self, t: float, y: Tensor, slope: Tensor) -> Tensor:
        a = self.half[0] * y + self.half[1] * slope
        at_a = self.rest(t + self.h / 2, a) - slope
        at_b = self.rest(t + self.h / 2, a + self.half[2] * at_a) - slope
        euler = self.whole[0] * y + self.whole[1] * slope
        at_c = self.rest(t + self.h, euler + self.whole[2] * at_b) - slope
        return euler + self.inner * (at_a + at_b) + self.last * at_c


def _phi(z: Tensor) -> list[Tensor]:
    """phi_0 = exp(z) to phi_3, where phi_(k+1) = (phi_k - 1 / k!) / z. A series takes over near zero."""
    small = z.real.abs() + z.imag.abs() < 0.05
    near, inverse = torch.where(small, z, 0), 1 / torch.where(small, 1, z)
    series = [near / math.factorial(9) + 1 / math.factorial(8)]
    for k in range(7, -1, -1):
        series.insert(0, series[0] * near + 1 / math.factorial(k))
    direct = [complex_functions.exp(z)]
    for k in range(3):
        direct.append((direct[k] - 1 / math.factorial(k)) * inverse)
    return [torch.where(small, series[k], direct[k]) for k in range(4)]


def _doubled(phi: Sequence[Tensor]) -> list[Tensor]:
    return [
        phi[0] * phi[0],
        (phi[0] + 1) * phi[1] * 0.5,
        (phi[1] * phi[1] + 2 * phi[2]) * 0.25,
        ((phi[1] + 1) * phi[2] + 2 * phi[3]) * 0.125,
    ]
