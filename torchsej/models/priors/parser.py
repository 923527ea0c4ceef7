"""Read a prior from text, such as `Normal(0.07, 0.15)` or `2 * Beta(20, 1.5) - 1`. Nothing is evaluated."""

import ast
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch.distributions import AffineTransform, Distribution

from torchsej.spelling import require_known

Families = Mapping[str, Callable[..., Distribution]]

#: The family that takes a distribution and a list of transforms.
TRANSFORMED = "TransformedDistribution"
_LONGEST = 300  # characters: ample for any prior, and too few to nest past Python's limit on recursion
_EXPECTED = "expected a number or a form such as Normal(0, 1) or 2 * Beta(20, 1.5) - 1"


def parse_prior(text: str, families: Families) -> Distribution:
    """Each of `families` is called with tensors for numbers, and with distributions for the forms inside."""
    if len(text) > _LONGEST:
        raise ValueError(f"it is longer than {_LONGEST} characters")
    try:
        return _distribution(ast.parse(text.strip(), mode="eval").body, families)
    except (SyntaxError, TypeError, RecursionError, MemoryError) as error:  # the last two are the parser's
        raise ValueError(str(error) or _EXPECTED) from None


def _distribution(node: ast.expr, families: Families) -> Distribution:
    match node:
        case ast.Call(func=ast.Name(id="TransformedDistribution")):
            base, transforms = _transformed_arguments(*node.args, **_keywords(node))
            listed = transforms.elts if isinstance(transforms, ast.List | ast.Tuple) else [transforms]
            return families[TRANSFORMED](_distribution(base, families), list(map(_affine, listed)))
        case ast.Call(func=ast.Name(id=name)):
            require_known("distribution", name, families)
            keywords = {key: _argument(value, families) for key, value in _keywords(node).items()}
            return families[name](*(_argument(x, families) for x in node.args), **keywords)
        case ast.UnaryOp(op=ast.USub()):
            inner, shift, scale = node.operand, 0.0, -1.0
        case ast.BinOp():
            inner, shift, scale = _arithmetic(node)
        case _:
            raise ValueError(_EXPECTED)
    return families[TRANSFORMED](_distribution(inner, families), [AffineTransform(shift, scale)])


def _arithmetic(node: ast.BinOp) -> tuple[ast.expr, float, float]:
    """The side that is a distribution, and the shift and the scale that the other side gives it."""
    leads = _holds_a_call(node.left)
    inner, number = (node.left, _number(node.right)) if leads else (node.right, _number(node.left))
    match node.op:
        case ast.Add():
            return inner, number, 1.0
        case ast.Sub():
            return (inner, -number, 1.0) if leads else (inner, number, -1.0)
        case ast.Mult():
            return inner, 0.0, number
        case ast.Div() if leads and number != 0:
            return inner, 0.0, 1 / number
    raise ValueError("a distribution can only be shifted by a number, or multiplied or divided by one")


def _transformed_arguments(base_distribution: ast.expr, transforms: ast.expr) -> tuple[ast.expr, ast.expr]:
    return base_distribution, transforms


def _affine(node: ast.expr) -> AffineTransform:
    match node:
        case ast.Call(func=ast.Name(id="AffineTransform")) if len(node.args) + len(node.keywords) == 2:
            keywords: dict[str, Any] = {key: _number(value) for key, value in _keywords(node).items()}
            numbers: list[Any] = list(map(_number, node.args))
            return AffineTransform(*numbers, **keywords)
    raise ValueError("the only transform that text may name is AffineTransform(loc, scale)")


def _keywords(call: ast.Call) -> dict[str, ast.expr]:
    return {str(keyword.arg): keyword.value for keyword in call.keywords}


def _argument(node: ast.expr, families: Families) -> Distribution | torch.Tensor:
    """A number gets the dtype that the same call in Python would give it."""
    return _distribution(node, families) if _holds_a_call(node) else torch.tensor(_number(node))


def _holds_a_call(node: ast.expr) -> bool:
    return any(isinstance(part, ast.Call) for part in ast.walk(node))


def _number(node: ast.expr) -> float:
    try:
        number = float(text := ast.unparse(node))
    except ValueError:
        number = math.nan
    if math.isnan(number):
        raise ValueError(f"{text} is not a plain number")
    return number
