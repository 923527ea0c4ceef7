"""Elementary functions as polynomials, good to about 1e-6 in float32 and 1e-11 or better in float64.

A call into the C library would run one lane at a time. The coefficients are Chebyshev interpolants.
"""

import math
import operator
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial

from torchsej.tracing.values import Value

V = TypeVar("V", bound=Value)

_LN2 = math.log(2)
_ROOT_HALF = math.sqrt(0.5)


def _erfcx(x: np.ndarray) -> np.ndarray:
    return torch.special.erfcx(torch.from_numpy(x)).numpy()  # scipy's would take a sixth of a second to load


def _normal_ratio(w: np.ndarray) -> np.ndarray:
    """The normal quantile of `(1 + x) / 2`, over x, where `w = -log(1 - x**2)`."""
    x = np.sqrt(-np.expm1(-w))
    return -torch.special.ndtri(torch.from_numpy(np.exp(-w) / (2 + 2 * x))).numpy() / x


# name: (function, the degrees in float32 and float64, low, high)
_FITS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], tuple[int, int], float, float]] = {
    "exprel": (np.vectorize(lambda x: math.expm1(x) / x if x else 1.0), (4, 10), -_LN2 / 2, _LN2 / 2),
    "log": (lambda f: (np.log1p(f) - f) / f**2, (6, 16), _ROOT_HALF - 1, 2 * _ROOT_HALF - 1),
    "sin": (lambda s: np.sin(np.pi / 2 * np.sqrt(s)) / np.sqrt(s), (4, 8), 0, 1),
    "cos": (lambda s: np.cos(np.pi / 2 * np.sqrt(s)), (4, 8), 0, 1),
    "lgamma": (np.vectorize(lambda a: math.lgamma(1 + a) / a), (6, 16), 0, 1),
    "erfcx": (lambda t: np.log(_erfcx(2 / t - 2) / t), (10, 20), 0, 1),
    "normal": (lambda t: _normal_ratio(t + 2.5), (8, 8), -2.5, 2.5),
    "normal tail": (lambda t: _normal_ratio((t + 3.5) ** 2), (10, 10), -1.27, 1.2),
}


class _Format(NamedTuple):
    """A float's layout, where `exp` becomes 0 and infinite, and from where Stirling's series is accurate."""

    mantissa: int
    bias: int
    least_exponent: float
    largest_exponent: float
    stirling: int


_FORMATS = {32: _Format(23, 127, -88.0, 89.0, 4), 64: _Format(52, 1023, -709.0, 710.0, 16)}


@cache
def _coefficients(name: str, bits: int) -> list[float]:
    function, degrees, low, high = _FITS[name]
    fit = Chebyshev.interpolate(function, degrees[bits == 64], (low, high))
    return list(fit.convert(kind=Polynomial).coef)


def _polynomial(name: str, x: V) -> V:
    """In float64 it is taken as its even and odd terms, which the processor can work on side by side."""
    coefficients = _coefficients(name, x.bits)
    if x.bits == 32:
        return _horner(coefficients, x)
    return _horner(coefficients[1::2], square := x * x) * x + _horner(coefficients[::2], square)


def _horner(coefficients: list[float], x: V) -> V:
    *rest, leading = coefficients
    total = x.emitter.constant(leading)
    for coefficient in reversed(rest):
        total = total * x + coefficient
    return total


def exp(x: V) -> V:
    return exp_of_bounded(x.at_most(_FORMATS[x.bits].largest_exponent))


def exp_of_bounded(x: V) -> V:
    """For x of at most the `largest_exponent`."""
    excess, power = _exp_parts(x)
    return (1 + excess) * power


def _exp_parts(x: V) -> tuple[V, V]:
    """A small `excess` and a `power` of two, such that exp(x) = (1 + excess) power."""
    mantissa, bias, least, *_ = _FORMATS[x.bits]
    bounded = x.at_least(least)  # where the power of two below is 0
    # Adding this leaves the nearest integer, plus the exponent's bias, in the low bits.
    rounding = 1.5 * 2**mantissa + bias
    shifted = bounded * (1 / _LN2) + rounding
    rest = bounded - (shifted - rounding) * _LN2
    return rest * _polynomial("exprel", rest), (shifted.reinterpreted() << mantissa).reinterpreted()


def expm1(x: V) -> V:
    return (abs(x) < _LN2 / 2).select(x * _polynomial("exprel", x), exp(x) - 1)


def log(x: V) -> V:
    """Infinite at infinity, or a Student t whose squared error overflows would get an enormous density."""
    positive = (x < math.inf).select(_log_of_positive(x.floats()), math.inf)
    return (x > 0).select(positive, x.equals(0).select(-math.inf, math.nan))


def _log_of_positive(x: V) -> V:
    bits, mantissa = x.reinterpreted(), _FORMATS[x.bits].mantissa
    power = (bits - int(np.array(_ROOT_HALF, f"float{x.bits}").view(f"int{x.bits}"))) >> mantissa
    f = (bits - (power << mantissa)).reinterpreted() - 1
    return power.floats() * _LN2 + (f * f * _polynomial("log", f) + f)


def log1p(x: V) -> V:
    total = 1 + x
    if x.bits == 64:  # one long polynomial in place of two, with what the sum has lost to rounding put back
        return log(total) + (abs(x) < 0.25).select((x - (total - 1)) * (1 - x), 0)
    return (abs(x) < 0.25).select(x * x * _polynomial("log", x) + x, log(total))


def lgamma(x: V) -> V:
    """log gamma(x) for positive x."""

    def stirling() -> V:
        least = _FORMATS[x.bits].stirling
        small = x < least
        z = small.select(x + least, x)
        inverse = 1 / z
        series = inverse * (1 / 12 - inverse * inverse * (1 / 360 - inverse * inverse / 1260))
        shift = small.select(log(math.prod((x + k for k in range(1, least)), start=x)), 0)
        return (z - 0.5) * log(z) - z + math.log(2 * math.pi) / 2 + series - shift

    if x.bits == 64:  # whose lanes hold different rows, and must not depend on one another
        return stirling()
    return x.emitter.shortcut((x >= 1) & (x <= 2), lambda: (x - 1) * _polynomial("lgamma", x - 1), stirling)


def digamma(x: V) -> V:
    """For positive x."""
    least = _FORMATS[x.bits].stirling
    z = x + least
    inverse = 1 / z
    square = inverse * inverse
    series = inverse / 2 + square * (1 / 12 - square * (1 / 120 - square / 252))
    # The recurrence's terms are taken in pairs, from both ends, which halves the divisions.
    pairs = [
        1 / (x * (x + (least - 1))),
        *(1 / ((x + k) * (x + (least - 1 - k))) for k in range(1, least // 2)),
    ]
    return log(z) - series - (2 * x + (least - 1)) * sum(pairs[1:], pairs[0])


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


def hashed(counter: V, first_key: V, second_key: V) -> V:
    """32 random bits: two keyed rounds of Wellons's mixing function `lowbias32`."""
    for key in (first_key, second_key):
        counter = counter ^ key
        counter = (counter ^ counter.unsigned_shift(16)) * 0x7FEB352D
        counter = (counter ^ counter.unsigned_shift(15)) * (0x846CA68B - 2**32)
        counter = counter ^ counter.unsigned_shift(16)
    return counter


def path_draw(law: str, bits: V, in_double: Callable[[V], V]) -> V:
    """A float64 draw by inversion, so that flipping all the `bits` gives its antithetic twin."""
    if law == "uniform":
        return in_double(bits) * 2.0**-32 + (0.5 + 2.0**-33)
    return in_double(exponential(bits) if law == "exponential" else _normal(bits))


def _normal(bits: V) -> V:
    """In the variables of Giles (2012)."""
    tail = (bits ^ (bits >> 31)).floats() * 2.0**-31 + 2.0**-32  # twice the probability beyond the draw
    w = -_log_of_positive(tail * (2 - tail))
    near = _polynomial("normal", w - 2.5)
    ratio = bits.emitter.shortcut(
        w < 5, lambda: near, lambda: (w < 5).select(near, _polynomial("normal tail", w.apply("sqrt") - 3.5))
    )
    return (((1 - tail) * ratio).reinterpreted() ^ (bits & -(2**31))).reinterpreted()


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
