"""Elementary functions as float32 polynomials, good to about one part in a million.

A call into the C library would run one lane at a time. The coefficients are Chebyshev interpolants.
"""

import math
import operator
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from torchsej.tracing.values import Value

V = TypeVar("V", bound=Value)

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


def _polynomial(name: str, x: V) -> V:
    *rest, leading = _coefficients(name)
    total = x.emitter.constant(leading)
    for coefficient in reversed(rest):
        total = total * x + coefficient
    return total


def exp(x: V) -> V:
    return exp_of_bounded(x.at_most(89.0))  # where it is infinite already


def exp_of_bounded(x: V) -> V:
    """For x of at most 89."""
    excess, power = _exp_parts(x)
    return (1 + excess) * power


def _exp_parts(x: V) -> tuple[V, V]:
    """A small `excess` and a `power` of two, such that exp(x) = (1 + excess) power."""
    bounded = x.at_least(-88.0)  # where the power of two below is 0
    # Adding this leaves the nearest integer, plus the exponent's bias, in the low bits.
    rounding = 1.5 * 2**23 + 127
    shifted = bounded * (1 / _LN2) + rounding
    rest = bounded - (shifted - rounding) * _LN2
    return rest * _polynomial("exprel", rest), (shifted.reinterpreted() << 23).reinterpreted()


def expm1(x: V) -> V:
    return (abs(x) < _LN2 / 2).select(x * _polynomial("exprel", x), exp(x) - 1)


def log(x: V) -> V:
    """Infinite at infinity, or a Student t whose squared error overflows would get an enormous density."""
    positive = (x < math.inf).select(_log_of_positive(x.floats()), math.inf)
    return (x > 0).select(positive, x.equals(0).select(-math.inf, math.nan))


def _log_of_positive(x: V) -> V:
    bits = x.reinterpreted()
    power = (bits - int(np.float32(_ROOT_HALF).view(np.int32))) >> 23
    f = (bits - (power << 23)).reinterpreted() - 1
    return power.floats() * _LN2 + (f * f * _polynomial("log", f) + f)


def log1p(x: V) -> V:
    total = 1 + x
    return (abs(x) < 0.25).select(x * x * _polynomial("log", x) + x, log(total))


def lgamma(x: V) -> V:
    """log gamma(x) for positive x."""

    def stirling() -> V:
        small = x < 4
        z = small.select(x + 4, x)
        inverse = 1 / z
        series = inverse * (1 / 12 - inverse * inverse * (1 / 360 - inverse * inverse / 1260))
        shift = small.select(log(x * (x + 1) * (x + 2) * (x + 3)), 0)
        return (z - 0.5) * log(z) - z + math.log(2 * math.pi) / 2 + series - shift

    return x.emitter.shortcut((x >= 1) & (x <= 2), lambda: (x - 1) * _polynomial("lgamma", x - 1), stirling)


def digamma(x: V) -> V:
    """For positive x."""
    z = x + 4
    inverse = 1 / z
    square = inverse * inverse
    series = inverse / 2 + square * (1 / 12 - square * (1 / 120 - square / 252))
    return log(z) - series - (2 * x + 3) * (1 / (x * (x + 3)) + 1 / ((x + 1) * (x + 2)))


def tanh(x: V) -> V:
    excess, power = _exp_parts(2 * x.at_most(20))
    grown = excess * power + (power - 1)
    return grown / (grown + 2)


def sin(x: V) -> V:
    turns = (x * (1 / math.pi) + 0.5).apply("floor")
    rest = (x - turns * 3.140625 - turns * (math.pi - 3.140625)) * (2 / math.pi)  # the first product is exact
    return (1 - 2 * (turns - 2 * (turns / 2).apply("floor"))) * rest * _polynomial("sin", rest * rest)


def _log_erfcx_parts(x: V) -> tuple[V, V]:
    """`t` and `s` such that erfc(|x|) = t exp(s - x**2)."""
    t = 2 / (2 + abs(x))
    return t, _polynomial("erfcx", t)


def erfc(x: V) -> V:
    t, s = _log_erfcx_parts(x)
    tail = t * exp(s - x * x)
    return (x < 0).select(2 - tail, tail)


def erfcx(x: V) -> V:
    t, s = _log_erfcx_parts(x)
    return (x < 0).select(2 * exp(x * x) - t * exp(s), t * exp(s))


def log_ndtr(x: V) -> V:
    t, s = _log_erfcx_parts(x * _ROOT_HALF)
    exponent, negative = s - x * x / 2, x < 0
    return log(negative.select(t / 2, 1 - t / 2 * exp(exponent))) + negative.select(exponent, 0)


def logaddexp(x: V, y: V) -> V:
    gap = x.equals(y).select(0, abs(x - y))  # two equal infinities have no difference
    return x.at_least(y) + _log_of_positive(1 + exp(-gap))


def uniform(bits: V) -> V:
    """In (0, 1), from 32 random bits."""
    return (bits.unsigned_shift(1).floats() * 2.0**-31 + 2.0**-32).at_most(1 - 2.0**-24)


def exponential(bits: V) -> V:
    return -_log_of_positive(uniform(bits))


def normal_pair(radius_bits: V, angle_bits: V) -> tuple[V, V]:
    """Box and Muller's pair, through half the angle, which needs no range reduction."""
    radius = (2 * exponential(radius_bits)).apply("sqrt")
    half = angle_bits.floats() * 2.0**-31
    sine, cosine = half * _polynomial("sin", half * half), _polynomial("cos", half * half)
    return radius * (1 - 2 * sine * sine), radius * (2 * sine * cosine)


#: Each primitive of a graph, on a back end's values.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "abs", "lt", "le")},
    **{f.__name__: f for f in (exp, expm1, log, log1p, tanh, sin, lgamma, digamma, erfc, erfcx, log_ndtr)},
    "logaddexp": logaddexp,
    "sigmoid": lambda x: 1 / (1 + exp(-x)),
    "div": operator.truediv,
    "sqrt": lambda x: x.apply("sqrt"),
    "floor": lambda x: x.apply("floor"),
    "detach": lambda x: x,
    "eq": lambda x, y: x.equals(y),
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "where": lambda condition, x, y: condition.select(x, y),
}
