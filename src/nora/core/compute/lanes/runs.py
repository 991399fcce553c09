"""Vector operations on short runs of float32, for Numba kernels.

A footprint is a few dozen pixels wide, which is too short for the compiler's own vector loops.
Each function works on `blocks` times `BLOCK` values of flat arrays from the given offsets, and
checks no bounds. Call them from a `bare_kernel`, or counting references costs more than they do.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from nora.core.compute.lanes.arithmetic import INDEX, broadcast, intrinsic

BLOCK = 8

_VECTOR = ir.VectorType(ir.FloatType(), BLOCK)
_FUSED = ("contract",)


class _Run:
    """Emits the loads and stores of one run of values."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> None:
        data = context.make_array(kind)(context, builder, array).data
        self._builder = builder
        self._start = builder.gep(data, [offset])

    def _at(self, block: Any) -> Any:
        place = self._builder.gep(self._start, [self._builder.mul(block, block.type(BLOCK))])
        return self._builder.bitcast(place, _VECTOR.as_pointer())

    def load(self, block: Any) -> Any:
        return self._builder.load(self._at(block), align=4)

    def store(self, block: Any, value: Any) -> None:
        self._builder.store(value, self._at(block), align=4)


def _runs(context: Any, builder: Any, signature: Any, values: Any, count: int) -> list[_Run]:
    places = range(0, 2 * count, 2)
    return [_Run(context, builder, signature.args[i], values[i], values[i + 1]) for i in places]


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(INDEX, BLOCK), order))


@intrinsic
def dot(_: Any, first: Any, at: Any, second: Any, second_at: Any, blocks: Any) -> Any:
    """Return the sum of the products of two runs."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = _runs(context, builder, signature, values, 2)
        sums = cgutils.alloca_once(builder, _VECTOR)
        builder.store(_VECTOR(None), sums)
        with cgutils.for_range(builder, values[-1]) as loop:
            product = builder.fmul(left.load(loop.index), right.load(loop.index), flags=_FUSED)
            builder.store(builder.fadd(builder.load(sums), product, flags=_FUSED), sums)
        total = builder.load(sums)
        for step in (4, 2, 1):
            order = [lane ^ step for lane in range(BLOCK)]
            total = builder.fadd(total, _shuffled(builder, total, order))
        return builder.extract_element(total, INDEX(0))

    return types.float32(first, types.intp, second, types.intp, types.intp), emit


@intrinsic
def add_scaled(_: Any, out: Any, at: Any, run: Any, run_at: Any, scale: Any, blocks: Any) -> Any:
    """Add `scale` times a run to `out`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, source = _runs(context, builder, signature, values, 2)
        factor = broadcast(builder, values[-2], BLOCK)
        with cgutils.for_range(builder, values[-1]) as loop:
            product = builder.fmul(factor, source.load(loop.index), flags=_FUSED)
            target.store(loop.index, builder.fadd(target.load(loop.index), product, flags=_FUSED))

    return types.none(out, types.intp, run, types.intp, types.float32, types.intp), emit


@intrinsic
def weighted_blend(
    _: Any,
    out: Any,
    at: Any,
    weights: Any,
    weights_at: Any,
    rows: Any,
    rows_at: Any,
    fraction: Any,
    blocks: Any,
) -> Any:
    """Set `out` to `weights` times the linear interpolation between two successive runs."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, weight, source = _runs(context, builder, signature, values, 3)
        fractions = broadcast(builder, values[-2], BLOCK)
        with cgutils.for_range(builder, values[-1]) as loop:
            upper, lower = source.load(loop.index), source.load(builder.add(loop.index, values[-1]))
            step = builder.fmul(fractions, builder.fsub(lower, upper), flags=_FUSED)
            blend = builder.fadd(upper, step, flags=_FUSED)
            target.store(loop.index, builder.fmul(weight.load(loop.index), blend))

    offset = types.intp
    return types.none(out, offset, weights, offset, rows, offset, types.float32, offset), emit
