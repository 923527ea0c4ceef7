"""Arithmetic on LLVM vectors, written as Python expressions.

The loop is emitted in vector form, not left to LLVM's loop vectoriser, so no model can silently fall
back to scalar code. The width is fixed, so sums do not depend on the processor's register size.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir

from torchsej.tracing.values import Value

WIDTH = 32
FLOAT, DOUBLE, INT = ir.FloatType(), ir.DoubleType(), ir.IntType(32)


class _Splat(ir.Value):
    """A constant in every lane. llvmlite's own would print each lane, which doubles the time to emit."""

    def __init__(self, kind: ir.VectorType, number: float) -> None:
        self.type, self._text = kind, f"splat ({kind.element(number)})"

    def get_reference(self) -> str:
        return self._text

    def __str__(self) -> str:
        return f"{self.type} {self._text}"


class Emitter:
    """Writes instructions at the current position of one LLVM function, on `width` floats of so many bits."""

    width, bits = WIDTH, 32

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder
        elements = FLOAT if self.bits == 32 else DOUBLE, ir.IntType(self.bits), ir.IntType(1)
        self.floats, self.ints, self.flags = (ir.VectorType(element, self.width) for element in elements)

    def constant(self, value: float, kind: ir.VectorType | None = None) -> "Vector":
        kind = self.floats if kind is None else kind
        with np.errstate(over="ignore"):
            number = float(np.array(value, f"float{self.bits}")) if kind == self.floats else int(value)
        return Vector(self, _Splat(kind, number))

    def splat(self, scalar: ir.Value) -> "Vector":
        empty = ir.Constant(ir.VectorType(scalar.type, self.width), ir.Undefined)
        first = self.builder.insert_element(empty, scalar, INT(0))
        lanes = ir.Constant(ir.VectorType(INT, self.width), None)
        return Vector(self, self.builder.shuffle_vector(first, empty, lanes))

    def converted(self, vector: "Vector") -> "Vector":
        """Another emitter's numbers, as floats of this one's precision."""
        return Vector(self, vector.value).floats()

    def load(self, base: ir.Value, offset: ir.Value) -> "Vector":
        return Vector(self, self.builder.load(self._address(base, offset), align=4))

    def store(self, vector: "Vector", base: ir.Value, offset: ir.Value) -> None:
        """As floats, unless `base` points to integers."""
        value = vector.value if base.type.pointee == INT else vector.floats().value
        self.builder.store(value, self._address(base, offset), align=4)

    def intrinsic(self, name: str, result: ir.Type, *arguments: ir.Value, **options: Any) -> ir.Value:
        module = self.builder.module
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return self.builder.call(function, arguments, **options)

    def shortcut(
        self, holds: "Vector", quick: Callable[[], "Vector"], general: Callable[[], "Vector"]
    ) -> "Vector":
        """`quick()` if `holds` in every lane, and `general()` otherwise."""
        builder = self.builder
        everywhere = builder.icmp_signed(
            "==", builder.bitcast(holds.value, ir.IntType(self.width)), ir.IntType(self.width)(-1)
        )
        incoming = []
        with builder.if_else(everywhere, likely=True) as branches:
            for branch, compute in zip(branches, (quick, general), strict=True):
                with branch:
                    incoming.append((compute().value, builder.block))
        merged = builder.phi(self.floats)
        for value, block in incoming:
            merged.add_incoming(value, block)
        return Vector(self, merged)

    def _address(self, base: ir.Value, offset: ir.Value) -> ir.Value:
        vector = ir.VectorType(base.type.pointee, self.width)
        return self.builder.bitcast(self.builder.gep(base, [offset]), vector.as_pointer())


def _arithmetic(on_floats: str, on_ints: str, reflected: bool = False) -> Callable[["Vector", Any], "Vector"]:
    def operate(self: "Vector", other: Any) -> "Vector":
        left, right = self.pair(other)[:: -1 if reflected else 1]
        if left.value.type == self.emitter.ints:
            return self.wrap(getattr(self.emitter.builder, on_ints)(left.value, right.value))
        flags = "contract", "arcp"  # fuse a product with a sum, and share a divisor's reciprocal
        return self.wrap(getattr(self.emitter.builder, on_floats)(left.value, right.value, flags=flags))

    return operate


def _bitwise(name: str) -> Callable[["Vector", Any], "Vector"]:
    def operate(self: "Vector", other: Any) -> "Vector":
        other = other if isinstance(other, Vector) else self.emitter.constant(other, self.value.type)
        return self.wrap(getattr(self.emitter.builder, name)(self.value, other.value))

    return operate


def _comparison(relation: str) -> Callable[["Vector", Any], "Vector"]:
    def compare(self: "Vector", other: Any) -> "Vector":
        left, right = self.pair(other)
        return self.wrap(self.emitter.builder.fcmp_ordered(relation, left.value, right.value))

    return compare


class Vector(Value):
    """Floats, integers of as many bits, or flags, in the lanes of an `Emitter`."""

    def __init__(self, emitter: Emitter, value: ir.Value) -> None:
        self.emitter, self.value, self.bits = emitter, value, emitter.bits

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", reflected=True)
    divide, __rtruediv__ = _arithmetic("fdiv", "sdiv"), _arithmetic("fdiv", "sdiv", reflected=True)
    __and__, __or__, __xor__ = _bitwise("and_"), _bitwise("or_"), _bitwise("xor")
    __lshift__, __rshift__, unsigned_shift = _bitwise("shl"), _bitwise("ashr"), _bitwise("lshr")
    __lt__, __le__, __gt__, __ge__ = (_comparison(relation) for relation in ("<", "<=", ">", ">="))
    equals = _comparison("==")

    def __neg__(self) -> "Vector":
        return self.wrap(self.emitter.builder.fneg(self.floats().value))

    def wrap(self, value: ir.Value) -> "Vector":
        return Vector(self.emitter, value)

    def pair(self, other: Any) -> tuple["Vector", "Vector"]:
        """This and a vector or number, as two vectors of one arithmetic type."""
        if self.value.type == self.emitter.ints:
            return self, other if isinstance(other, Vector) else self.emitter.constant(
                other, self.emitter.ints
            )
        return self.floats(), other.floats() if isinstance(other, Vector) else self.emitter.constant(other)

    def floats(self) -> "Vector":
        """In the emitter's precision."""
        builder, value, element = self.emitter.builder, self.value, self.value.type.element
        if element == self.emitter.floats.element:
            return self
        if element in (FLOAT, DOUBLE):
            return self.wrap(
                (builder.fpext if element == FLOAT else builder.fptrunc)(value, self.emitter.floats)
            )
        if element.width == 64:  # only ever an exponent, and AVX2 converts no more than 32 bits
            value = builder.trunc(value, ir.VectorType(INT, self.emitter.width))
        return self.wrap(
            (builder.uitofp if element.width == 1 else builder.sitofp)(value, self.emitter.floats)
        )

    def integers(self) -> "Vector":
        """Rounded towards zero."""
        return self.wrap(self.emitter.builder.fptosi(self.value, self.emitter.ints))

    def flags(self) -> "Vector":
        return self if self.value.type.element == self.emitter.flags.element else ~self.equals(0)

    def reinterpreted(self) -> "Vector":
        return self.wrap(
            self.emitter.builder.bitcast(
                self.value, self.emitter.floats if self.value.type == self.emitter.ints else self.emitter.ints
            )
        )

    def apply(self, intrinsic: str) -> "Vector":
        return self.wrap(
            self.emitter.intrinsic(
                f"llvm.{intrinsic}.v{self.emitter.width}f{self.bits}",
                self.emitter.floats,
                self.floats().value,
            )
        )

    def select(self, if_true: Any, if_false: Any) -> "Vector":
        options = [
            x.floats() if isinstance(x, Vector) else self.emitter.constant(x) for x in (if_true, if_false)
        ]
        return self.wrap(self.emitter.builder.select(self.flags().value, *(x.value for x in options)))

    def beside(self, other: "Vector") -> "Vector":
        """The first half of this one's lanes, then the first half of the other's."""
        return self._shuffled(other, [*range(WIDTH // 2), *range(WIDTH, WIDTH + WIDTH // 2)])

    def swapped(self) -> "Vector":
        """The second half of the lanes, then the first."""
        return self._shuffled(self, range(WIDTH // 2, WIDTH + WIDTH // 2))

    def _shuffled(self, other: "Vector", lanes: Iterable[int]) -> "Vector":
        order = ir.Constant(self.emitter.ints, list(lanes))
        return self.wrap(self.emitter.builder.shuffle_vector(self.value, other.value, order))

    @staticmethod
    def from_quarters(a: "Vector", b: "Vector", c: "Vector", d: "Vector") -> "Vector":
        """The first quarter of each one's lanes, side by side."""

        def heads(left: ir.Value, right: ir.Value, count: int) -> ir.Value:
            lanes = [*range(count), *range(left.type.count, left.type.count + count)]
            return a.emitter.builder.shuffle_vector(
                left, right, ir.Constant(ir.VectorType(INT, 2 * count), lanes)
            )

        return a.wrap(
            heads(heads(a.value, b.value, WIDTH // 4), heads(c.value, d.value, WIDTH // 4), WIDTH // 2)
        )

    def folded(self, combine: Callable[["Vector", "Vector"], "Vector"]) -> "Vector":
        """A quarter as many lanes. A running total of the full width would crowd the registers."""
        size, shuffle = WIDTH // 4, self.emitter.builder.shuffle_vector
        lanes = (ir.Constant(ir.VectorType(INT, size), [*range(k, k + size)]) for k in range(0, WIDTH, size))
        a, b, c, d = (self.wrap(shuffle(self.value, self.value, part)) for part in lanes)
        return combine(combine(a, b), combine(c, d))

    def reduce(self, operation: str, *start: ir.Value) -> ir.Value:
        """One float from all lanes."""
        name = f"llvm.vector.reduce.{operation}.v{self.value.type.count}f32"
        return self.emitter.intrinsic(
            name, FLOAT, *start, self.value, fastmath=("nnan" if operation == "fmax" else "reassoc",)
        )
