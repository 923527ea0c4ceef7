"""Double-exponential jumps, (7) of Hainaut and Moraux (2018), alone and behind normal noise.

A jump is upward with probability `p` and mean `1 / rho_plus`, or else downward with mean `1 / rho_minus`,
which is negative.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsej.models.fields import Params
from torchsej.models.noise import Noise

# Odeh and Evans (1974): the normal quantile of a tail mass exp(-t**2 / 2) is t less the ratio of these
# polynomials in t, to 1.5e-8 for t up to 9.6. The fused engine has no quantile function of its own.
_NUMERATOR = (0.453642210148e-4, 0.0204231210245, 0.342242088547, 1.0, 0.322232431088)
_DENOMINATOR = (0.0038560700634, 0.103537752850, 0.531103462366, 0.588581570495, 0.0993484626060)
_FAR_TAIL = 14.0


def psi(p: Params, z1: Tensor | float, z2: Tensor | float) -> Tensor:
    """(9): E[exp(z1 J + z2 |J|)]."""
    return p.p * p.rho_plus / (p.rho_plus - (z1 + z2)) + (1 - p.p) * p.rho_minus / (p.rho_minus - (z1 - z2))


def absolute_moment(p: Params, order: int) -> Tensor:
    """E[|J|**order]."""
    return math.factorial(order) * (p.p / p.rho_plus**order + (1 - p.p) / (-p.rho_minus) ** order)


def draw_jump(p: Params, noise: Noise) -> Tensor:
    """A signed jump."""
    return noise.exponential() / torch.where(noise.bernoulli(p.p), p.rho_plus, p.rho_minus)


class NoisyJump:
    """What `x` says about a jump that it may hold beside normal noise of mean zero.

    The density of `x` is `exp(log_scale)` times `without` if it holds no jump, and times `up + down` if it
    holds one. The common scale keeps these three in float32's range however far out `x` lies.
    """

    def __init__(self, p: Params, x: Tensor, sd: Tensor) -> None:
        # Given its side, a jump's size is normal with this sd, cut off at zero: `cut` sds above its centre.
        self._sd, precision = sd, 1 / sd
        z, up_tilt, down_tilt = x * precision, p.rho_plus * sd, -p.rho_minus * sd
        self._up_cut, self._down_cut = up_tilt - z, down_tilt + z
        self._up_ratio, self._down_ratio = _tail_ratio(self._up_cut), _tail_ratio(self._down_cut)

        distance, tilt = z.abs(), torch.where(z > 0, up_tilt, down_tilt)
        shift = torch.where(tilt < distance, tilt, distance)
        self.log_scale = shift * (shift / 2 - distance)
        self._damping = torch.exp(-0.5 * (distance - shift) ** 2)
        self.without = self._damping * precision * (1 / math.sqrt(2 * math.pi))
        self.up = p.p * p.rho_plus * self._kept_mass(self._up_cut, self._up_ratio)
        self.down = (p.p - 1) * p.rho_minus * self._kept_mass(self._down_cut, self._down_ratio)

    def density(self, chance: Tensor) -> Tensor:
        """The density of `x` over `exp(log_scale)`, if a jump has this probability."""
        return (1 - chance) * self.without + chance * (self.up + self.down)

    def draw(self, upward: Tensor, uniform: Tensor) -> Tensor:
        """The signed jump given `x` and its side, by inversion."""
        cut = torch.where(upward, self._up_cut, self._down_cut)
        ratio = torch.where(upward, self._up_ratio, self._down_ratio)
        far, near = cut > _FAR_TAIL, cut.clamp(0, _FAR_TAIL)
        beyond = uniform * torch.where(cut < 0, self._kept_mass(cut, ratio), ratio)  # over exp(-near**2 / 2)
        below_centre = beyond > 0.5
        tail = torch.where(far, uniform, torch.where(below_centre, 1 - beyond, beyond))
        depth = -torch.log(tail.clamp(min=1e-30))
        t = torch.sqrt(2 * depth + near**2)
        quantile = t - _polynomial(_NUMERATOR, t) / _polynomial(_DENOMINATOR, t)
        excess = torch.where(
            far,
            depth * cut / (cut**2 + 1 + depth / 2),  # nearly exponential; the relative error is O(cut**-4)
            torch.where(below_centre, -quantile, quantile) - cut,
        )
        return torch.where(upward, self._sd, -self._sd) * excess.clamp(min=0)

    def _kept_mass(self, cut: Tensor, ratio: Tensor) -> Tensor:
        tail = ratio * self._damping
        return torch.where(cut < 0, 1 - tail, tail)


def _tail_ratio(z: Tensor) -> Tensor:
    """P(Z > |z|) exp(z**2 / 2)."""
    return 0.5 * torch.special.erfcx((z * math.sqrt(0.5)).abs())


def _polynomial(coefficients: Sequence[float], x: Tensor) -> Tensor:
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total
