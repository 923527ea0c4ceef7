"""Torch's elementwise operations, by their ATen names, in the primitives of a graph.

An operation that is not here is traced through torch's own decomposition of it, if there is one.
"""

import math
from collections.abc import Callable
from typing import Any

import torch

from torchsej.tracing.graph import Scalar


def _exponent(x: Scalar) -> Scalar | None:
    """What `x` is the exponential of, if anything.

    Exponentials are divided, raised and logged through their exponents. The normal density of a log-variance
    model then takes one exp and no division.
    """
    args = [x.builder.scalars[k] for k in x.node.args]
    if x.node.op == "mul":
        for value, factor in (args, args[::-1]):
            if (factor.constant or 0) > 0 and (inner := _exponent(value)) is not None:
                return inner + factor.apply("log")
    return args[0] if x.node.op == "exp" else None


def _log(x: Scalar) -> Scalar:
    return _exponent(x) or x.apply("log")


def _whole(x: Scalar) -> Scalar:
    return x.equals(x.apply("floor"))


def _ceil(x: Scalar) -> Scalar:
    return -(-x).apply("floor")


def truncated(x: Scalar) -> Scalar:
    return (x < 0).where(_ceil(x), x.apply("floor"))


def _round(x: Scalar) -> Scalar:
    up = (x + 0.5).apply("floor")
    return up - ((up - x).equals(0.5) & ~_whole(up * 0.5))  # a tie goes to the even number


def _divide(x: Scalar, y: Scalar, rounding_mode: str | None = None) -> Scalar:
    if rounding_mode == "trunc":
        return _sign(x) * _sign(y) * _divide(abs(x), abs(y), "floor")
    if rounding_mode == "floor":  # a back end may divide by a reciprocal, and fall short of a whole number
        quotient = (x / y).apply("floor")
        return quotient + (abs(x - quotient * y) >= abs(y))
    if (exponent := _exponent(y)) is not None:
        return x * (-exponent).apply("exp")
    return x * (1 / y) if y.constant else x / y


def _power(x: Scalar, y: Scalar) -> Scalar:
    if (power := y.constant) is None:
        sign = (x < 0).where(_whole(y * 0.5).where(1, _whole(y).where(-1, math.nan)), 1)
        return y.equals(0).where(1, sign * (y * _log(abs(x))).apply("exp"))
    if (exponent := _exponent(x)) is not None:
        return (exponent * y).apply("exp")
    if power < 0:
        return 1 / _power(x, -y)
    if power.is_integer():
        half = _power(x * x, x.builder.constant(power // 2)) if power else x.builder.constant(1)
        return half * x if power % 2 else half
    return x.apply("sqrt") if power == 0.5 else (y * _log(x)).apply("exp")


def _clamp(x: Scalar, min: Any = None, max: Any = None) -> Scalar:
    x = x if min is None else x.at_least(min)
    return x if max is None else x.at_most(max)


def _sign(x: Scalar) -> Scalar:
    return (x > 0) - (x < 0)


def _softplus(x: Scalar, beta: Any = 1, threshold: Any = 20) -> Scalar:
    scaled = x * beta
    return (scaled > threshold).where(x, scaled.at_most(threshold).apply("exp").apply("log1p") / beta)


def _gelu(x: Scalar, approximate: str = "none") -> Scalar:
    if approximate == "tanh":
        return x * (math.sqrt(8 / math.pi) * x * (1 + 0.044715 * x * x)).apply("sigmoid")
    return x * 0.5 * (x * -math.sqrt(0.5)).apply("erfc")


def _elu(x: Scalar, alpha: Any = 1, scale: Any = 1, input_scale: Any = 1) -> Scalar:
    return scale * (x > 0).where(x, alpha * (x.at_most(0) * input_scale).apply("expm1"))


def _converted(x: Scalar, dtype: torch.dtype | None = None, **_: Any) -> Scalar:
    return x if dtype is None or dtype == torch.bool or dtype.is_floating_point else truncated(x)


def _nan_to_num(x: Scalar, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Scalar:
    largest = torch.finfo(torch.float32).max
    ends = x.equals(math.inf).where(posinf or largest, x.equals(-math.inf).where(neginf or -largest, x))
    return x.equals(x).where(ends, nan or 0)


def _cos(x: Scalar) -> Scalar:
    return (x + math.pi / 2).apply("sin")


def _primitive(op: str) -> Callable[..., Scalar]:
    return lambda x, *others: x.apply(op, *others)


def maximum(x: Scalar, y: Scalar) -> Scalar:
    return y.equals(y).where(x.at_least(y), y)


def minimum(x: Scalar, y: Scalar) -> Scalar:
    return y.equals(y).where(x.at_most(y), y)


#: Each takes scalars where the operation takes tensors or numbers.
ELEMENTWISE: dict[str, Callable[..., Scalar]] = {
    **{op: _primitive(op) for op in ("mul", "neg", "abs", "sqrt", "floor", "exp", "expm1", "log1p", "sin")},
    **{op: _primitive(op) for op in ("logaddexp", "tanh", "sigmoid", "lgamma", "digamma", "erfc", "where")},
    **{op: _primitive(op) for op in ("lt", "le", "eq")},
    **{f"special_{op}": _primitive(op) for op in ("erfcx", "log_ndtr")},
    **{f"{kind}_{op}": _primitive(op) for kind in ("logical", "bitwise") for op in ("and", "or", "not")},
    **dict.fromkeys(("logical_xor", "bitwise_xor"), lambda x, y: (x | y) & ~(x & y)),
    "add": lambda x, y, alpha=1: x + y * alpha,
    "sub": lambda x, y, alpha=1: x - y * alpha,
    "rsub": lambda x, y, alpha=1: y - x * alpha,
    "div": _divide,
    "floor_divide": lambda x, y: _divide(x, y, "floor"),
    "remainder": lambda x, y: x - y * _divide(x, y, "floor"),
    **dict.fromkeys(("sign", "sgn"), _sign),
    "reciprocal": lambda x: 1 / x,
    "pow": _power,
    "rsqrt": lambda x: x.equals(0).where(math.inf, 1 / x.apply("sqrt")),  # a processor's estimate gives NaN
    "ceil": _ceil,
    "trunc": truncated,
    "round": _round,
    "log": _log,
    "log2": lambda x: _log(x) * (1 / math.log(2)),
    "log10": lambda x: _log(x) * (1 / math.log(10)),
    "xlogy": lambda x, y: x.equals(0).where(0, x * _log(y)),
    "cos": _cos,
    "tan": lambda x: x.apply("sin") / _cos(x),
    "sinh": lambda x: (x.apply("expm1") - (-x).apply("expm1")) * 0.5,
    "cosh": lambda x: (x.apply("exp") + (-x).apply("exp")) * 0.5,
    "asinh": lambda x: _sign(x) * (abs(x) + x * x / (1 + (1 + x * x).apply("sqrt"))).apply("log1p"),
    "atanh": lambda x: (x.apply("log1p") - (-x).apply("log1p")) * 0.5,
    "erf": lambda x: 1 - x.apply("erfc"),
    "softplus": _softplus,
    "relu": lambda x: (x <= 0).where(0, x),
    "leaky_relu": lambda x, slope=0.01: (x > 0).where(x, x * slope),
    "silu": lambda x: x * x.apply("sigmoid"),
    "gelu": _gelu,
    "elu": _elu,
    "log_sigmoid_forward": lambda x: -_softplus(-x),
    "exp2": lambda x: (x * math.log(2)).apply("exp"),
    "hypot": lambda x, y: (x * x + y * y).apply("sqrt"),
    "clamp": _clamp,
    "clamp_min": lambda x, bound: x.at_least(bound),
    "clamp_max": lambda x, bound: x.at_most(bound),
    "maximum": maximum,
    "minimum": minimum,
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    "gt": lambda x, y: x > y,
    "ge": lambda x, y: x >= y,
    "ne": lambda x, y: ~x.equals(y),
    "isnan": lambda x: ~x.equals(x),
    "isinf": lambda x: abs(x).equals(math.inf),
    "nan_to_num": _nan_to_num,
    "_to_copy": _converted,
    "clone": lambda x, **_: x,
    "copy": lambda _, source, *__: source,
    "fill": lambda _, value: value,
    "zero": lambda x: x.builder.constant(0),
}
