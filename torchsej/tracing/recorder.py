"""Run a model's torch code on a few particles, and write down what happens to one of them.

Beside each storage the recorder keeps an array of cells, with the scalar that each element holds. Views and
operations in place then need no rules. The other particles' cells are unknown, and so is all that is computed
from an unknown, so a step that mixes particles cannot pass for one that does not.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchsej.tracing.arrays import ARRAYS, COPYING
from torchsej.tracing.elementwise import ELEMENTWISE
from torchsej.tracing.graph import Builder, Scalar, UntraceableError
from torchsej.tracing.tape import Slot, Tape, mapped, tensors_in

_MOST_NODES = 10_000  # a larger step takes over ten seconds to compile, and is then little faster than torch
_SHAPE_ONLY = ("zeros", "ones", "full", "empty")  # as in `zeros_like` and `new_zeros`


class PartialBuilder(Builder):
    """A builder with "unknown" leaves, which swallow whatever is computed from them."""

    def __init__(self) -> None:
        super().__init__()
        self.causes = ["an operation across particles"]
        #: Any value of another particle.
        self.other = self.leaf("unknown", 0)

    def unknown(self, cause: str) -> Scalar:
        self.causes.append(cause)
        return self.leaf("unknown", len(self.causes) - 1)

    def apply(self, op: str, *operands: Scalar | float) -> Scalar:
        for x in operands:
            if isinstance(x, Scalar) and x.node.op == "unknown":
                return x
        if len(self.scalars) > _MOST_NODES:
            raise UntraceableError(f"a step of over {_MOST_NODES:,} operations on each particle")
        return super().apply(op, *operands)


class Recorder(TorchDispatchMode):
    """Turns operations into scalars, or puts them on `tape` if they read only weights and covariates.

    Attributes:
        taped: for each "taped" leaf, the tensor on the tape and the element of it that the leaf reads.
    """

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.builder, self.tape, self.taped = PartialBuilder(), tape, list[tuple[Slot, int]]()
        self._cells: dict[int, np.ndarray] = {}  # by storage
        self._slots: dict[int, Slot] = {}  # by tensor
        self._on_tape: dict[int, bool] = {}  # by storage: whether it is dated
        self._leaves: dict[int, Scalar] = {}  # by storage
        self._alive: list[Any] = []  # so that no address is used twice

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # nothing here is compiled by torch, and loading its compiler would take seconds

    def put_on_tape(self, x: Tensor, slot: Slot, leaf: Scalar | None = None) -> None:
        """`leaf` is given for a covariate itself, which a kernel can read without the tape."""
        self._alive.append(x)
        if leaf is not None:
            self._leaves[_storage(x)] = leaf
        self._slots[id(x)], self._on_tape[_storage(x)] = slot, slot.dated

    def write(self, x: Tensor, scalars: Any) -> None:
        """Note that the elements of `x` hold `scalars`, an array or a single one."""
        if (key := _storage(x)) not in self._cells:
            self._alive.append(x)
            self._cells[key] = np.full(x.untyped_storage().nbytes() // x.element_size(), self.builder.other)
        self._cells[key][_places(x)] = np.asarray(scalars, object).reshape(-1)

    def read(self, x: Tensor) -> np.ndarray:
        """The scalars that the elements of `x` hold."""
        if (key := _storage(x)) in self._cells:
            return self._cells[key][_places(x)].reshape(x.shape)
        if key in self._leaves:
            return np.full(x.shape, self._leaves[key])
        if key not in self._on_tape:
            return np.array([self.builder.constant(v) for v in x.flatten().tolist()], object).reshape(x.shape)
        (copy,) = self.tape.record(torch.clone, (self._slot(x),), {}, 1, self._on_tape[key])
        first = len(self.taped)
        self.taped += [(copy, k) for k in range(x.numel())]
        leaves = [self.builder.leaf("taped", k) for k in range(first, len(self.taped))]
        return np.array(leaves, object).reshape(x.shape)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, options = func.overloadpacket.__name__, kwargs or {}
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise UntraceableError(f"a draw that does not come from `noise`, such as dropout's ({func})")
        if name == "_linalg_check_errors":  # the examples' values mean nothing
            return None
        tensors = list(tensors_in((*args, *options.values())))
        keys = {_storage(x) for x in tensors}
        scalar, taped = not keys.isdisjoint(self._cells), keys & self._on_tape.keys()
        if any(x.requires_grad and _storage(x) not in self._on_tape for x in tensors):
            raise UntraceableError("a tensor that needs a gradient but is not an attribute of the model")
        if not (scalar or taped) or name.removeprefix("new_").removesuffix("_like") in _SHAPE_ONLY:
            return func(*args, **options)
        if name in ("_local_scalar_dense", "equal", "allclose"):
            raise UntraceableError("a Python branch on a tensor's value")
        if torch.Tag.dynamic_output_shape in func.tags and name != "index":
            raise UntraceableError(f"{func}, whose shape depends on values")
        target = options.get("out", args[0]) if func._schema.is_mutable else None
        if torch.Tag.inplace_view in func.tags and scalar:
            return func(*args, **options)
        dated = any(self._on_tape[key] for key in taped)
        if not scalar and (target is None or self._on_tape.get(_storage(target)) == dated):
            self._leaves.pop(0 if target is None else _storage(target), None)
            return self._taped(func, args, options, dated)
        if target is not None:
            self._into_cells(target)
        name = name.removesuffix("_")
        known = name in ELEMENTWISE or name in ARRAYS or name in COPYING or func.is_view
        if not known or name == "index_put":
            with self:
                if (result := _in_pieces(func, args, options)) is not NotImplemented:
                    return result
        result = func(*args, **options)
        if name == "detach":  # a copy, since a view would share its cells
            result, name = result.clone(), "detached"
        results = list(tensors_in([result]))
        if target is not None or not all(_storage(x) in keys for x in results):
            self._write_results(func, name, results, args, options)
        return result

    def _write_results(self, func: Any, name: str, results: list[Tensor], args: Any, options: Any) -> None:
        options = {key: x for key, x in options.items() if key != "out"}
        found = self._computed(name, func, args, options, results[0])
        for x, scalars in zip(results, [*found, *[None] * len(results)], strict=False):
            if scalars is None:
                scalars = self.builder.unknown(str(func))
            elif all(cell is self.builder.other for cell in np.ravel(scalars)):
                scalars = self.builder.unknown(f"{func} across particles")
            elif x.dtype == torch.bool:
                scalars = np.frompyfunc(self.builder.as_flag, 1, 1)(scalars)
            self.write(x, scalars)

    def _computed(self, name: str, func: Any, args: Any, options: Any, result: Tensor) -> Sequence[Any]:
        """An array of scalars for each result, as far as there is a rule for it."""
        if name == "detached":
            return [np.frompyfunc(lambda x: x.apply("detach"), 1, 1)(self.read(args[0]))]
        if name in COPYING:
            return [self._copied(func, COPYING[name], list(args), options)]
        arrays = [self.read(x) if isinstance(x, Tensor) else x for x in args]
        if name in ARRAYS:
            found = ARRAYS[name](*arrays, **options)
            return found if isinstance(found, tuple) else [found]
        whole_numbers = not (result.dtype == torch.bool or result.is_floating_point())
        if name not in ELEMENTWISE or "decimals" in options or (whole_numbers and name.startswith("bitwise")):
            return []
        if name == "copy" and whole_numbers:
            name, arrays, options = "_to_copy", arrays[1:2], {"dtype": result.dtype}
        other, rule = self.builder.other, ELEMENTWISE[name]
        operands = [self.builder.constant(x) if isinstance(x, int | float) else x for x in arrays]
        each = np.frompyfunc(lambda *row: other if other in row else rule(*row, **options), len(operands), 1)
        with np.errstate(all="ignore"):
            return [np.broadcast_to(np.asarray(each(*operands), object), result.shape)]

    def _copied(self, func: Any, holders: Sequence[int], args: list[Any], options: Any) -> np.ndarray | None:
        """Run an operation that copies elements on the numbers of their scalars, where 0 stands for zero."""
        scalars = [self.builder.constant(0)]

        def numbered(x: Tensor) -> Tensor:
            scalars.extend(self.read(x).flat)
            return torch.arange(len(scalars) - x.numel(), len(scalars), device=x.device).reshape(x.shape)

        def run(index: Any = None, k: int = 0) -> np.ndarray:
            given = mapped(args, lambda x: torch.full_like(x, k) if x is index is not None else x)
            return np.array(scalars, object)[func(*given, **options).cpu().numpy()]

        for position in holders:
            args[position] = mapped(args[position], numbered)
        varying = [x for x in tensors_in(args) if _storage(x) in self._cells or _storage(x) in self._on_tape]
        if not varying:
            return run()
        # An index that depends on the particle chooses among the results of all the constant ones.
        if len(varying) > 1 or (place := _indexed_dimension(func, args, varying[0])) is None:
            return None
        (dimension, trailing), index = place, varying[0]
        positions, size = self.read(index).reshape(*index.shape, *[1] * trailing), args[0].shape[dimension]
        chosen = run(index, size - 1)
        for k in range(size - 1):
            pick = np.frompyfunc(lambda i, x, y, k=k: (i.equals(k) | i.equals(k - size)).where(x, y), 3, 1)
            chosen = pick(positions, run(index, k), chosen)
        return chosen

    def _taped(self, func: Any, args: Any, options: Any, dated: bool) -> Any:
        operands, named = mapped((args, options), lambda x: self._slot(x) if isinstance(x, Tensor) else x)
        results = list(tensors_in([result := func(*args, **options)]))
        if results:
            for x, slot in zip(
                results, self.tape.record(func, operands, named, len(results), dated), strict=True
            ):
                self.put_on_tape(x, slot)
        return result

    def _slot(self, x: Tensor) -> Slot | Tensor:
        if _storage(x) not in self._on_tape:
            return x.clone()
        if id(x) not in self._slots:
            raise UntraceableError("a view of a weight that was made beforehand")
        return self._slots[id(x)]

    def _into_cells(self, x: Tensor) -> None:
        """Give cells to a storage that is about to be changed in place."""
        if (key := _storage(x)) in self._cells:
            return
        whole = x.as_strided([x.untyped_storage().nbytes() // x.element_size()], [1], 0)
        if key in self._on_tape and x.numel() != whole.numel():
            raise UntraceableError("a change in place to a part of what weights or covariates gave")
        changed = x if key in self._on_tape else whole
        self.write(changed, self.read(changed))
        self._on_tape.pop(key, None)


def _storage(x: Tensor) -> int:
    return x.untyped_storage()._cdata


def _places(x: Tensor) -> np.ndarray:
    """Where in its storage each element is."""
    places = np.array([x.storage_offset()])
    for size, stride in zip(x.shape, x.stride(), strict=True):
        places = (places[:, None] + stride * np.arange(size)).reshape(-1)
    return places


def _indexed_dimension(func: Any, args: Sequence[Any], index: Tensor) -> tuple[int, int] | None:
    """The dimension that `index` chooses along, and how many dimensions follow the index's in the result."""
    name, ndim = func.overloadpacket.__name__, args[0].ndim
    if name == "index_put":
        return None
    if name == "index":
        places = [k for k, x in enumerate(args[1]) if x is not None]
        if index.dtype == torch.bool or places[-1] - places[0] >= len(places):
            return None
        return next(k for k in places if args[1][k] is index), ndim - 1 - places[-1]
    dimension = 0 if name == "embedding" else args[1] % ndim
    return dimension, 0 if name == "gather" else ndim - 1 - dimension


def _in_pieces(func: Any, args: Any, options: Any) -> Any:
    """The result by simpler operations, or `NotImplemented`."""
    from torch._decomp import decomposition_table

    if func.overloadpacket.__name__.startswith("index_put"):
        x, (mask, *others), value, *adding = args
        if any(adding):
            raise UntraceableError(f"{func} that accumulates")
        if func._schema.is_mutable and not others and mask.dtype == torch.bool and value.ndim == 0:
            return x.masked_fill_(mask.reshape(*mask.shape, *[1] * (x.ndim - mask.ndim)), value)
        return NotImplemented
    return decomposition_table.get(func, func.decompose)(*args, **options)
