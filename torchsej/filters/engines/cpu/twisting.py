"""Vector loops that read the look-ahead table and give each particle its key to be sorted by.

They are the same for every model, and follow `look_ahead.py`.
"""

from collections.abc import Sequence
from functools import cache
from operator import add

from llvmlite import ir

from torchsej.filters.look_ahead import BANDS, BANDS_AN_SD, SORTED_SDS, TABLE_UNIT
from torchsej.tracing.cpu.jit import INDEX, Library, compile_module, loop, new_module
from torchsej.tracing.cpu.vectors import FLOAT, INT, WIDTH, Emitter, Vector

_ARRAY, _ENTRIES = FLOAT.as_pointer(), ir.IntType(16).as_pointer()

# (fields, geometry, one date of the table, log weights, log weights plus table out, minus the table out,
# stride) -> the largest sum.
LOOK_TYPE = ir.FunctionType(FLOAT, [_ARRAY, _ARRAY, _ENTRIES, _ARRAY, _ARRAY, _ARRAY, INDEX])
# (fields, geometry, weights, scratch of two rows, keys out, the sum of the weights, bins, stride)
KEYS_TYPE = ir.FunctionType(ir.VoidType(), [*[_ARRAY] * 4, INT.as_pointer(), FLOAT, FLOAT, INDEX])

_AXIS_NUMBERS = 5


@cache
def library(axes: int) -> Library:
    """`look` and `keys`, for a grid of one or two axes."""
    module = new_module()
    _emit_look(ir.Function(module, LOOK_TYPE, "look"), axes)
    _emit_keys(ir.Function(module, KEYS_TYPE, "keys"), axes)
    return compile_module(str(module))


class _Axis:
    """Emits `Axis.positions`."""

    def __init__(self, emitter: Emitter, function: ir.Function, number: int) -> None:
        (fields, geometry), builder, stride = function.args[:2], emitter.builder, function.args[-1]
        row, *rest = (
            builder.load(builder.gep(geometry, [INDEX(_AXIS_NUMBERS * number + k)]))
            for k in range(_AXIS_NUMBERS)
        )
        self.emitter, self.values = (
            emitter,
            builder.gep(fields, [builder.mul(builder.fptosi(row, INDEX), stride)]),
        )
        self.shift, self.slope, self.level, self.entries = map(emitter.splat, rest)

    def positions(self, index: ir.Value) -> Vector:
        """Finite whatever the state, since they come from its bits."""
        bits = (self.emitter.load(self.values, index) + self.shift).reinterpreted().floats()
        return (bits * self.slope + self.level).at_least(0).at_most(self.entries - 1.0001)


def _emit_look(function: ir.Function, count: int) -> None:
    """Three loops, since plain loads read the table faster than a processor's gather does."""
    _, _, table, log_weights, guided, inverse, stride = function.args
    emitter = Emitter(builder := ir.IRBuilder(function.append_basic_block()))
    axes = [_Axis(emitter, function, number) for number in range(count)]
    words = [builder.bitcast(row, INT.as_pointer()) for row in (guided, inverse)][:count]
    band = builder.fptosi(builder.extract_element(axes[0].entries.value, INT(0)), INDEX)
    bands = [table, builder.gep(table, [band])][:count]

    def find_cells(index: ir.Value, _: Sequence[Vector]) -> list[Vector]:
        floors = [axis.positions(index).apply("floor") for axis in axes]
        cell = floors[0] if count == 1 else floors[0] + axes[0].entries * floors[1]
        emitter.store(cell.integers(), words[0], index)
        return []

    def read_pairs(index: ir.Value, _: Sequence[Vector]) -> list[Vector]:
        for lane in range(WIDTH):
            places = [builder.gep(row, [builder.add(index, INDEX(lane))]) for row in words]
            cell = builder.zext(builder.load(places[0]), INDEX)
            for start, place in zip(bands, places, strict=True):  # two entries side by side
                pair = builder.bitcast(builder.gep(start, [cell]), INT.as_pointer())
                builder.store(builder.load(pair, align=2), place)
        return []

    def body(index: ir.Value, totals: Sequence[Vector]) -> list[Vector]:
        shares = [(place := axis.positions(index)) - place.apply("floor") for axis in axes]

        def along(pair: Vector) -> Vector:
            left, right = ((pair << 16) >> 16).floats(), (pair >> 16).floats()
            return left + shares[0] * (right - left)

        entry, *above = (along(emitter.load(row, index)) for row in words)
        if above:
            entry = entry + shares[1] * (above[0] - entry)
        emitter.store(entry * -TABLE_UNIT, inverse, index)
        emitter.store(total := emitter.load(log_weights, index) + entry * TABLE_UNIT, guided, index)
        return [totals[0].at_least(total.folded(Vector.at_least))]

    loop(emitter, stride, [], find_cells)
    loop(emitter, stride, [], read_pairs)
    (largest,) = loop(emitter, stride, [emitter.constant(float("-inf")).folded(Vector.at_least)], body)
    emitter.builder.ret(largest.reduce("fmax"))


def _emit_keys(function: ir.Function, count: int) -> None:
    _, _, weights, scratch, keys, total, bins, stride = function.args
    emitter = Emitter(builder := ir.IRBuilder(function.append_basic_block()))
    axes = [_Axis(emitter, function, number) for number in range(count)]
    rows = [scratch, builder.gep(scratch, [stride])][:count]

    def moments(index: ir.Value, totals: Sequence[Vector]) -> list[Vector]:
        terms, weight = [], emitter.load(weights, index)
        for axis, row in zip(axes, rows, strict=True):
            emitter.store(place := axis.positions(index), row, index)
            terms += [weight * place, weight * place * place]
        return [so_far + term.folded(add) for so_far, term in zip(totals, terms, strict=True)]

    sums = loop(emitter, stride, [emitter.constant(0).folded(add)] * 2 * count, moments)
    averages = [emitter.splat(builder.fdiv(x.reduce("fadd", FLOAT(-0.0)), total)) for x in sums]
    means = averages[::2]
    sds = [
        (square - x * x).at_least(1e-6).apply("sqrt") for x, square in zip(means, averages[1::2], strict=True)
    ]
    width = emitter.splat(bins) / (1 if count == 1 else BANDS)
    slopes = [width / (SORTED_SDS * sds[0]), BANDS_AN_SD / (sds[-1] + 0.05)]

    def body(index: ir.Value, _: Sequence[Vector]) -> list[Vector]:
        scores = [(emitter.load(row, index) - means[k]) * slopes[k] for k, row in enumerate(rows)]
        key = (scores[0] + width / 2).at_least(0).at_most(width - 1)
        if count == 2:
            band = (scores[1] + (BANDS - 1) / 2).at_least(0).at_most(BANDS - 1).apply("floor")
            key = band * width + (band.integers() & 1).floats().select(width - 1 - key, key)
        emitter.store(key.integers(), keys, index)
        return []

    loop(emitter, stride, [], body)
    builder.ret_void()
