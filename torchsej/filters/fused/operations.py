"""The elementwise ATen operations that the kernel knows, by name, each on vectors."""

import math
from collections.abc import Callable
from typing import Any

import torch

from torchsej.filters.fused import functions as f
from torchsej.filters.fused.vectors import Vector


def _scaled(x: Any, alpha: float) -> Any:
    return x if alpha == 1 else x * alpha


# Exponentials are multiplied, divided and raised through their exponents. The normal density of a
# log-variance model then takes one exp and no division; LLVM drops what is left unused.


def _multiply(x: Vector, y: Any) -> Vector:
    product = x * y
    if x.exponent is not None and not isinstance(y, Vector) and y > 0:
        product.exponent = x.exponent + math.log(y)
    return product


def _divide(x: Vector, y: Any, rounding_mode: str | None = None) -> Vector:
    if rounding_mode is not None:
        return x.divide(y).apply(rounding_mode)
    return x * f.exp(-y.exponent) if isinstance(y, Vector) and y.exponent is not None else x / y


def _power(x: Any, y: Any) -> Vector:
    if not isinstance(x, Vector):
        return _power(y.emitter.constant(x), y)
    if isinstance(y, Vector):
        whole, even = y.equals(y.apply("floor")), (y / 2).equals((y / 2).apply("floor"))
        sign = (x < 0).select(even.select(1, whole.select(-1, math.nan)), 1)
        return y.equals(0).select(1, sign * f.exp(y * f.log(abs(x))))
    if x.exponent is not None:
        return f.exp(x.exponent * y)
    if y < 0:
        return 1 / _power(x, -y)
    if y == int(y):
        half = _power(x * x, y // 2) if y else x.emitter.constant(1)
        return half * x if y % 2 else half
    return x.apply("sqrt") if y == 0.5 else f.exp(y * f.log(x))


def _clamp(x: Vector, min: Any = None, max: Any = None) -> Vector:
    x = x if min is None else x.at_least(min)
    return x if max is None else x.at_most(max)


def _convert(x: Vector, dtype: torch.dtype | None = None, **_: Any) -> Vector:
    if dtype is None:
        return x
    if dtype == torch.bool:
        return x.flags()
    return x.floats() if dtype.is_floating_point else x.apply("trunc")


def _filled(x: Vector, value: float, dtype: torch.dtype | None = None, **_: Any) -> Vector:
    return _convert(x.emitter.constant(value), dtype)


def _softplus(x: Vector, beta: float = 1, threshold: float = 20) -> Vector:
    return (x * beta > threshold).select(x, f.log1p(f.exp(x * beta)) / beta)


def _tanh(x: Vector) -> Vector:
    grown = f.expm1(2 * x.at_most(20))
    return grown / (grown + 2)


def _is_nan(x: Vector) -> Vector:
    return ~x.equals(x)


def _same(x: Vector, *_: Any, **__: Any) -> Vector:
    return x


OPERATIONS: dict[str, Callable[..., Vector]] = {
    "add": lambda x, y, alpha=1: x + _scaled(y, alpha),
    "sub": lambda x, y, alpha=1: x - _scaled(y, alpha),
    "rsub": lambda x, y, alpha=1: y - _scaled(x, alpha),
    "mul": _multiply,
    "div": _divide,
    "neg": lambda x: -x,
    "abs": abs,
    "sign": lambda x: (x > 0) - (x < 0),
    "reciprocal": lambda x: 1 / x,
    "pow": _power,
    "sqrt": lambda x: x.apply("sqrt"),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "floor": lambda x: x.apply("floor"),
    "ceil": lambda x: x.apply("ceil"),
    "exp": f.exp,
    "expm1": f.expm1,
    "log": f.log,
    "log1p": f.log1p,
    "logaddexp": f.logaddexp,
    "lgamma": f.lgamma,
    "erf": lambda x: 1 - f.erfc(x),
    "erfc": f.erfc,
    "special_erfcx": f.erfcx,
    "special_log_ndtr": f.log_ndtr,
    "sigmoid": lambda x: 1 / (1 + f.exp(-x)),
    "softplus": _softplus,
    "tanh": _tanh,
    "relu": lambda x: x.at_least(0),
    "clamp": _clamp,
    "clamp_min": lambda x, bound: x.at_least(bound),
    "clamp_max": lambda x, bound: x.at_most(bound),
    "maximum": lambda x, y: _is_nan(y).select(y, x.at_least(y)),
    "minimum": lambda x, y: _is_nan(y).select(y, x.at_most(y)),
    "where": lambda condition, x, y: condition.select(x, y),
    "masked_fill": lambda x, mask, value: mask.select(value, x),
    "lt": lambda x, y: x < y,
    "le": lambda x, y: x <= y,
    "gt": lambda x, y: x > y,
    "ge": lambda x, y: x >= y,
    "eq": lambda x, y: x.equals(y),
    "ne": lambda x, y: ~x.equals(y),
    "isnan": _is_nan,
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda x, y: x.flags() & y.flags()),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda x, y: x.flags() | y.flags()),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda x: ~x),
    "_to_copy": _convert,
    "full_like": _filled,
    "zeros_like": lambda x, **options: _filled(x, 0, **options),
    "ones_like": lambda x, **options: _filled(x, 1, **options),
    **dict.fromkeys(("alias", "clone", "detach", "expand", "lift_fresh"), _same),
}
