"""Sixteen float32 values that a kernel treats as one number.

Inside a kernel, `lanes(array)` hides the last axis of a C-contiguous `(..., LANES)` array. Its
elements then take arithmetic like scalars, and each operation is one vector instruction, or a few
on a processor with narrower ones. Numba's own vectoriser does several times worse on such short
loops, since it checks their length and overlap each time and cannot keep a sum in a register.
Indices are not checked, and may not be negative.
"""

import math
import operator
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from nora.core.arrays import Array

LANES = 16

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)
_FLAGS = ("nsz", "arcp", "contract")
_numba: Any = extending
_Type: Any = types.Type


def lane_array(*shape: int, fill: float | Array | None = 0.0) -> Array:
    """Return a `(*shape, LANES)` array in which no element straddles two cache lines."""
    size = math.prod(shape) * LANES
    room = np.empty(size + LANES, np.float32)
    first = -(room.ctypes.data // room.itemsize) % LANES
    array = room[first : first + size].reshape(*shape, LANES)
    if fill is not None:
        array[...] = fill
    return array


class Workspace(threading.local):
    """Arrays that each thread uses again and again, since fresh memory costs more than the work."""

    def __init__(self) -> None:
        self._kept: dict[str, Array] = {}

    def take(self, name: str, *shape: int, fill: float | Array | None = 0.0) -> Array:
        """Like `lane_array`, but in the memory of this thread's last array of that `name`."""
        size = math.prod(shape)
        if name not in self._kept or len(self._kept[name]) < size:
            self._kept[name] = lane_array(size, fill=None)
        array = self._kept[name][:size].reshape(*shape, LANES)
        if fill is not None:
            array[...] = fill
        return array


class _Vector(_Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("lanes")


class _Vectors(_Type):  # type: ignore[misc]
    def __init__(self, array: Any) -> None:
        self.array = array
        super().__init__(f"lanes({array})")


_vector = _Vector()
_numba.register_model(_Vector)(lambda dmm, kind: _numba.models.PrimitiveModel(dmm, kind, _VECTOR))
_numba.register_model(_Vectors)(
    lambda dmm, kind: _numba.models.StructModel(dmm, kind, [("array", kind.array)])
)


def _view(_: Any, array: Any) -> Any:
    if array.dtype != types.float32 or array.layout != "C":
        return None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        context.nrt.incref(builder, array, values[0])
        view = cgutils.create_struct_proxy(signature.return_type)(context, builder)
        view.array = values[0]
        return view._getvalue()

    return _Vectors(array)(array), build


def _pointer(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    view = cgutils.create_struct_proxy(kinds[0])(context, builder, values[0])
    array = context.make_array(kinds[0].array)(context, builder, view.array)
    indices = [(values[1], kinds[1])]
    if hasattr(kinds[1], "types"):  # a tuple
        indices = list(zip(cgutils.unpack_tuple(builder, values[1]), kinds[1].types, strict=True))
    offset = context.get_constant(types.intp, 0)
    for (index, kind), size in zip(
        indices, cgutils.unpack_tuple(builder, array.shape)[:-1], strict=True
    ):
        offset = builder.add(
            builder.mul(offset, size), context.cast(builder, index, kind, types.intp)
        )
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [offset])


def _type_load(_: Any) -> Any:
    return lambda view, index: _vector if isinstance(view, _Vectors) else None


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_pointer(context, builder, signature.args, values), align=4)


def _type_store(_: Any) -> Any:
    return lambda view, index, value: types.none if isinstance(view, _Vectors) else None


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = _broadcast(context, builder, signature.args[2], values[2])
    builder.store(value, _pointer(context, builder, signature.args, values), align=4)
    return context.get_dummy_value()


_numba.type_callable(operator.getitem)(_type_load)
_numba.type_callable(operator.setitem)(_type_store)
_numba.lower_builtin(operator.getitem, _Vectors, types.Any)(_load)
_numba.lower_builtin(operator.setitem, _Vectors, types.Any, types.Any)(_store)


def _broadcast(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _vector:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def _lowered(emit: Callable[..., Any]) -> Callable[..., Any]:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_broadcast(context, builder, *pair) for pair in pairs))

    return build


def _define_arithmetic(function: Any, instruction: str) -> None:
    _numba.type_callable(function)(lambda _: lambda a, b: _vector if _vector in (a, b) else None)
    build = _lowered(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS))
    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        _numba.lower_builtin(function, *kinds)(build)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_arithmetic(getattr(operator, _name), _instruction)
    _define_arithmetic(getattr(operator, f"i{_name}"), _instruction)


def _unary(emit: Callable[..., Any], result: Any = _vector) -> Any:
    return _numba.intrinsic(lambda _, a: (result(a), _lowered(emit)))


def _choice(comparison: str) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)

    return _numba.intrinsic(lambda _, a, b: (_vector(a, b), _lowered(emit)))


def _emit_root(builder: Any, a: Any) -> Any:
    kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [a])


def _emit_any_positive(builder: Any, a: Any) -> Any:
    bits = ir.IntType(LANES)
    positive = builder.bitcast(builder.fcmp_ordered(">", a, _VECTOR(None)), bits)
    return builder.icmp_unsigned("!=", positive, bits(0))


lanes: Any = _numba.intrinsic(_view)
everywhere = _unary(lambda builder, a: a)
"""A scalar, in every lane."""
any_positive = _unary(_emit_any_positive, types.boolean)
root = _unary(_emit_root)
larger, smaller = _choice(">"), _choice("<")
