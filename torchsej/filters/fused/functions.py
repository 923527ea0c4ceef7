"""Elementary functions as float32 polynomials, good to about one part in a million.

A call into the C library would run one lane at a time. The coefficients are Chebyshev interpolants.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from torchsej.filters.fused.vectors import Vector

_LN2 = math.log(2)
_ROOT_HALF = math.sqrt(0.5)

# name: (function, degree, low, high)
_FITS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int, float, float]] = {
    "exprel": (special.exprel, 4, -_LN2 / 2, _LN2 / 2),
    "log": (lambda f: (np.log1p(f) - f) / f**2, 6, _ROOT_HALF - 1, 2 * _ROOT_HALF - 1),
    "sin": (lambda s: np.sin(np.pi / 2 * np.sqrt(s)) / np.sqrt(s), 4, 0, 1),
    "cos": (lambda s: np.cos(np.pi / 2 * np.sqrt(s)), 4, 0, 1),
    "lgamma": (lambda a: special.gammaln(1 + a) / a, 6, 0, 1),
    "erfcx": (lambda t: np.log(special.erfcx(2 / t - 2) / t), 10, 0, 1),
}


@cache
def _coefficients(name: str) -> list[float]:
    function, degree, low, high = _FITS[name]
    return list(Chebyshev.interpolate(function, degree, (low, high)).convert(kind=Polynomial).coef)


def _polynomial(name: str, x: Vector) -> Vector:
    *rest, leading = _coefficients(name)
    total = x.emitter.constant(leading)
    for coefficient in reversed(rest):
        total = total * x + coefficient
    return total


def exp(x: Vector) -> Vector:
    result = exp_of_bounded(x.at_most(89.0))  # where it is infinite already
    result.exponent = x
    return result


def exp_of_bounded(x: Vector) -> Vector:
    """For x of at most 89."""
    bounded = x.at_least(-88.0)  # where the power of two below is 0
    rounding = (
        1.5 * 2**23 + 127
    )  # adding it leaves the nearest integer, plus the exponent's bias, in the low bits
    shifted = bounded * (1 / _LN2) + rounding
    rest = bounded - (shifted - rounding) * _LN2
    return (1 + rest * _polynomial("exprel", rest)) * (shifted.reinterpreted() << 23).reinterpreted()


def expm1(x: Vector) -> Vector:
    return (abs(x) < _LN2 / 2).select(x * _polynomial("exprel", x), exp(x) - 1)


def log(x: Vector) -> Vector:
    """The logarithm, which saturates at 88.7 for an infinite argument."""
    if x.exponent is not None:
        return x.exponent
    return (x > 0).select(_log_of_positive(x.floats()), x.equals(0).select(-math.inf, math.nan))


def _log_of_positive(x: Vector) -> Vector:
    bits = x.reinterpreted()
    power = (bits - int(np.float32(_ROOT_HALF).view(np.int32))) >> 23
    f = (bits - (power << 23)).reinterpreted() - 1
    return power.floats() * _LN2 + (f * f * _polynomial("log", f) + f)


def log1p(x: Vector) -> Vector:
    total = 1 + x
    return (abs(x) < 0.25).select(x * x * _polynomial("log", x) + x, log(total))


def lgamma(x: Vector) -> Vector:
    """log gamma(x) for positive x."""

    def stirling() -> Vector:
        small = x < 4
        z = small.select(x + 4, x)
        inverse = 1 / z
        series = inverse * (1 / 12 - inverse * inverse * (1 / 360 - inverse * inverse / 1260))
        shift = small.select(log(x * (x + 1) * (x + 2) * (x + 3)), 0)
        return (z - 0.5) * log(z) - z + math.log(2 * math.pi) / 2 + series - shift

    return x.emitter.shortcut((x >= 1) & (x <= 2), lambda: (x - 1) * _polynomial("lgamma", x - 1), stirling)


def _log_erfcx_parts(x: Vector) -> tuple[Vector, Vector]:
    """`t` and `s` such that erfc(|x|) = t exp(s - x**2)."""
    t = 2 / (2 + abs(x))
    return t, _polynomial("erfcx", t)


def erfc(x: Vector) -> Vector:
    t, s = _log_erfcx_parts(x)
    tail = t * exp(s - x * x)
    return (x < 0).select(2 - tail, tail)


def erfcx(x: Vector) -> Vector:
    t, s = _log_erfcx_parts(x)
    return (x < 0).select(2 * exp(x * x) - t * exp(s), t * exp(s))


def log_ndtr(x: Vector) -> Vector:
    t, s = _log_erfcx_parts(x * _ROOT_HALF)
    exponent, negative = s - x * x / 2, x < 0
    return log(negative.select(t / 2, 1 - t / 2 * exp(exponent))) + negative.select(exponent, 0)


def logaddexp(x: Vector, y: Vector) -> Vector:
    gap = x.equals(y).select(0, abs(x - y))  # two equal infinities have no difference
    return x.at_least(y) + _log_of_positive(1 + exp(-gap))


def uniform(bits: Vector) -> Vector:
    """In (0, 1), from 32 random bits."""
    return (bits.unsigned_shift(1).floats() * 2.0**-31 + 2.0**-32).at_most(1 - 2.0**-24)


def exponential(bits: Vector) -> Vector:
    return -_log_of_positive(uniform(bits))


def normal_pair(radius_bits: Vector, angle_bits: Vector) -> tuple[Vector, Vector]:
    """Box and Muller's pair, through half the angle, which needs no range reduction."""
    radius = (2 * exponential(radius_bits)).apply("sqrt")
    half = angle_bits.floats() * 2.0**-31
    sine, cosine = half * _polynomial("sin", half * half), _polynomial("cos", half * half)
    return radius * (1 - 2 * sine * sine), radius * (2 * sine * cosine)


def turned(x: Vector, y: Vector) -> tuple[Vector, Vector]:
    """Four normal pairs from each in the first quarter of the lanes, by right angles: free and antithetic."""
    return Vector.from_quarters(x, -y, -x, y), Vector.from_quarters(y, x, -y, -x)
