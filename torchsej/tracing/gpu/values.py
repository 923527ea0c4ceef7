"""Arithmetic on a tile of particles, written as Python expressions and printed as lines of Triton."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torchsej.tracing.values import Value

FLOAT, DOUBLE, INT, LONG, FLAG = "tl.float32", "tl.float64", "tl.int32", "tl.int64", "tl.int1"


def _literal(number: float, kind: str) -> str:
    if kind not in (FLOAT, DOUBLE):
        return str(int(number))
    with np.errstate(over="ignore"):
        rounded = float(np.float32(number) if kind == FLOAT else number)
    if kind == FLOAT and abs(rounded) < 2.0**-126:  # Triton takes a denormal for a float64
        rounded = 0.0
    text = repr(rounded) if math.isfinite(rounded) else f'float("{rounded}")'
    return text if kind == FLOAT else f"tl.full((), {text}, {kind})"  # a bare one may pass through float32


class SourceEmitter:
    """Adds `lines` that assign to variables named from `prefix`, in floats of so many `bits`.

    No expression is written twice.
    """

    def __init__(self, prefix: str, bits: int = 32, lines: list[str] | None = None) -> None:
        self._prefix, self.bits, self.lines = prefix, bits, [] if lines is None else lines
        self.floats, self.ints = (FLOAT, INT) if bits == 32 else (DOUBLE, LONG)
        self._known: dict[str, Tile] = {}

    def assign(self, expression: str, kind: str | None = None) -> "Tile":
        if expression not in self._known:
            self._known[expression] = Tile(self, f"{self._prefix}{len(self._known)}", kind or self.floats)
            self.lines.append(f"{self._known[expression]} = {expression}")
        return self._known[expression]

    def constant(self, number: float) -> "Tile":
        text = _literal(number, self.floats)
        return self.assign(f"tl.full((), {text}, {FLOAT})" if self.bits == 32 else text)

    def converted(self, tile: "Tile") -> "Tile":
        """Another emitter's numbers, as floats of this one's precision."""
        return Tile(self, tile.name, tile.kind).floats()

    def shortcut(self, holds: "Tile", quick: Callable[[], Value], general: Callable[[], Value]) -> "Tile":
        """Both are computed, since to agree on a branch the threads would have to wait for each other."""
        return holds.select(quick(), general())


def _operator(symbol: str, result: str | None = None, reflected: bool = False) -> Callable[..., "Tile"]:
    def operate(self: "Tile", other: Any) -> "Tile":
        own = self.floats() if self.kind == FLAG else self
        if isinstance(other, Tile):
            other = other.floats() if own.kind == self.emitter.floats else other
        else:
            other = _literal(other, own.kind)
        left, right = (other, own) if reflected else (own, other)
        return self.emitter.assign(f"{left} {symbol} {right}", result or own.kind)

    return operate


def _bitwise(symbol: str) -> Callable[..., "Tile"]:
    def operate(x: "Tile", y: Any) -> "Tile":
        if x.kind == FLAG and symbol in "&|":  # the interpreter cannot join a scalar's flag to a tile's
            return x.emitter.assign(
                f"tl.where({x}, {y}, {x})" if symbol == "&" else f"tl.where({x}, {x}, {y})", FLAG
            )
        return x.emitter.assign(f"{x} {symbol} {y}", x.kind)

    return operate


class Tile(Value):
    """A variable of the generated function: a scalar, or one value for each particle of a tile."""

    emitter: SourceEmitter

    def __init__(self, emitter: SourceEmitter, name: str, kind: str) -> None:
        self.emitter, self.name, self.kind, self.bits = emitter, name, kind, emitter.bits

    __add__ = __radd__ = _operator("+")
    __mul__ = __rmul__ = _operator("*")
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    divide, __rtruediv__ = _operator("/"), _operator("/", reflected=True)
    __and__, __or__, __xor__, __lshift__, __rshift__ = map(_bitwise, ("&", "|", "^", "<<", ">>"))
    __lt__, __le__, __gt__, __ge__, equals = (_operator(x, FLAG) for x in ("<", "<=", ">", ">=", "=="))

    def __str__(self) -> str:
        return self.name

    def __neg__(self) -> "Tile":
        return self * -1  # Triton's own is 0 - x, which would lose the sign of a zero

    def __invert__(self) -> "Tile":
        return self.emitter.assign(f"{self} == 0", FLAG)

    def unsigned_shift(self, bits: int) -> "Tile":
        return (self >> bits) & (2 ** (32 - bits) - 1)

    def floats(self) -> "Tile":
        return (
            self if self.kind == (kind := self.emitter.floats) else self.emitter.assign(f"{self}.to({kind})")
        )

    def flags(self) -> "Tile":
        return self if self.kind == FLAG else ~self.equals(0)

    def reinterpreted(self) -> "Tile":
        kind = self.emitter.floats if self.kind == self.emitter.ints else self.emitter.ints
        return self.emitter.assign(f"{self}.to({kind}, bitcast=True)", kind)

    def apply(self, intrinsic: str) -> "Tile":
        return self.emitter.assign(f"tl.{intrinsic.replace('fabs', 'abs')}({self.floats()})")

    def select(self, if_true: Any, if_false: Any) -> "Tile":
        yes, no = (
            x.floats() if isinstance(x, Tile) else _literal(x, self.emitter.floats)
            for x in (if_true, if_false)
        )
        return self.emitter.assign(f"tl.where({self.flags()}, {yes}, {no})")
