"""What a back end supplies to have a graph written out: arithmetic on many particles' values at once."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

#: An operator whose right-hand side is a value or a number.
Operator = Callable[..., Any]


class Value(ABC):
    """Floats or integers of so many `bits`, or flags, one for each particle. Flags count as 0 and 1.

    Attributes:
        emitter: has `constant(number)`, and `shortcut(holds, quick, general)`, which gives `general()` and
            may give `quick()` instead if the flags `holds` are all set.
        reciprocal: set where the value is the same for all particles, to spare them a division.
    """

    emitter: Any
    bits = 32
    reciprocal: "Value | None" = None

    __add__: Operator
    __radd__: Operator
    __sub__: Operator
    __rsub__: Operator
    __mul__: Operator
    __rmul__: Operator
    divide: Operator
    __rtruediv__: Operator
    __and__: Operator
    __or__: Operator
    __xor__: Operator
    __lshift__: Operator
    __rshift__: Operator
    unsigned_shift: Operator
    __lt__: Operator
    __le__: Operator
    __gt__: Operator
    __ge__: Operator
    equals: Operator

    @abstractmethod
    def __neg__(self) -> Self: ...

    @abstractmethod
    def floats(self) -> Self: ...

    @abstractmethod
    def flags(self) -> Self: ...

    @abstractmethod
    def reinterpreted(self) -> Self:
        """The same bits, as integers if they were floats and as floats if they were integers."""

    @abstractmethod
    def apply(self, intrinsic: str) -> Self:
        """`sqrt`, `floor` or `fabs`."""

    @abstractmethod
    def select(self, if_true: Any, if_false: Any) -> Self: ...

    def __truediv__(self, other: Any) -> Self:
        if isinstance(other, Value):
            return self.divide(other) if other.reciprocal is None else self * other.reciprocal
        return self * (1 / other) if other else self.divide(other)

    def __invert__(self) -> Self:
        return self.flags() ^ 1

    def __abs__(self) -> Self:
        return self.apply("fabs")

    def at_least(self, bound: Any) -> Self:
        return (self < bound).select(bound, self)  # in this order a NaN stays a NaN

    def at_most(self, bound: Any) -> Self:
        return (self > bound).select(bound, self)
