"""The Numba type of a vector of lanes, with its loads, stores and arithmetic.

Lanes are float32 or float64, as their array is. A scalar operand is cast to the lanes' type and
broadcast, and an operation on both types gives float64.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from nora.core.compute.lanes.memory import LANES

FLAGS = ("nsz", "arcp", "contract")
INSTRUCTIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
INDEX = ir.IntType(32)
# Callers leave out the first argument, which a type checker cannot know.
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic

_numba: Any = extending
_Type: Any = types.Type
_ELEMENTS = {types.float32: ir.FloatType(), types.float64: ir.DoubleType()}


class _Vector(_Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes_of_{dtype}")


class _Vectors(_Type):  # type: ignore[misc]
    def __init__(self, array: Any) -> None:
        self.array = array
        super().__init__(f"lanes({array})")


def _machine_type(dtype: Any) -> Any:
    return ir.VectorType(_ELEMENTS[dtype], LANES)


_float32_lanes, _float64_lanes = _Vector(types.float32), _Vector(types.float64)
_numba.register_model(_Vector)(
    lambda dmm, kind: _numba.models.PrimitiveModel(dmm, kind, _machine_type(kind.dtype))
)
_numba.register_model(_Vectors)(
    lambda dmm, kind: _numba.models.StructModel(dmm, kind, [("array", kind.array)])
)


def broadcast(builder: Any, number: Any, count: int = LANES) -> Any:
    """Emit a vector with `number` in each of its lanes."""
    first = builder.insert_element(ir.VectorType(number.type, count)(None), number, INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INDEX, count)(None))


def element(builder: Any, array: Any, dtype: Any, indices: Sequence[Any]) -> Any:
    """Emit the address of the lanes at `indices`, given the structure of their array."""
    offset = indices[0]
    sizes = cgutils.unpack_tuple(builder, array.shape)[1:-1]
    for index, size in zip(indices[1:], sizes, strict=True):
        offset = builder.add(builder.mul(offset, size), index)
    return builder.gep(builder.bitcast(array.data, _machine_type(dtype).as_pointer()), [offset])


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    """Return a view of an array without its last axis."""
    if array.dtype not in _ELEMENTS or array.layout != "C":
        return None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if context.enable_nrt:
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
    places = [context.cast(builder, *index, types.intp) for index in indices]
    return element(builder, array, kinds[0].array.dtype, places)


def _type_load(_: Any) -> Any:
    return lambda view, index: _Vector(view.array.dtype) if isinstance(view, _Vectors) else None


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_pointer(context, builder, signature.args, values), align=4)


def _type_store(_: Any) -> Any:
    return lambda view, index, value: types.none if isinstance(view, _Vectors) else None


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    wanted = _Vector(signature.args[0].array.dtype)
    value = _convert(context, builder, signature.args[2], values[2], wanted)
    builder.store(value, _pointer(context, builder, signature.args, values), align=4)
    return context.get_dummy_value()


_numba.type_callable(operator.getitem)(_type_load)
_numba.type_callable(operator.setitem)(_type_store)
_numba.lower_builtin(operator.getitem, _Vectors, types.Any)(_load)
_numba.lower_builtin(operator.setitem, _Vectors, types.Any, types.Any)(_store)


def _convert(context: Any, builder: Any, kind: Any, value: Any, wanted: Any) -> Any:
    if not isinstance(kind, _Vector):
        return broadcast(builder, context.cast(builder, value, kind, wanted.dtype))
    if kind == wanted:
        return value
    change = builder.fpext if wanted == _float64_lanes else builder.fptrunc
    return change(value, _machine_type(wanted.dtype))


def _widest(*kinds: Any) -> Any:
    return _float64_lanes if _float64_lanes in kinds else _float32_lanes


def _lowered(emit: Callable[..., Any]) -> Callable[..., Any]:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wanted = _widest(signature.return_type, *signature.args)
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_convert(context, builder, *pair, wanted) for pair in pairs))

    return build


def _type_arithmetic(a: Any, b: Any) -> Any:
    return _widest(a, b) if isinstance(a, _Vector) or isinstance(b, _Vector) else None


def _define_arithmetic(function: Any, instruction: str) -> None:
    _numba.type_callable(function)(lambda _: _type_arithmetic)
    build = _lowered(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=FLAGS))
    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        _numba.lower_builtin(function, *kinds)(build)


for _name, _instruction in INSTRUCTIONS.items():
    _define_arithmetic(getattr(operator, _name), _instruction)
    _define_arithmetic(getattr(operator, f"i{_name}"), _instruction)


def _unary(emit: Callable[..., Any], result: Any = None) -> Callable[..., Any]:
    return intrinsic(lambda _, a: ((result or _widest(a))(a), _lowered(emit)))


def _emit_select(builder: Any, comparison: str, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _select_intrinsic(comparison: str) -> Callable[..., Any]:
    build = _lowered(lambda builder, a, b: _emit_select(builder, comparison, a, b))
    return intrinsic(lambda _, a, b: (_widest(a, b)(a, b), build))


def _emit_sqrt(builder: Any, a: Any) -> Any:
    kind, name = ir.FunctionType(a.type, [a.type]), f"v{LANES}{a.type.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.{name}")
    return builder.call(function, [a])


def _emit_exp(builder: Any, a: Any) -> Any:
    """Emit `(1 + x + x² / 2) ** 64` for `x = a / 64`. Clipping `a` at -40 avoids denormals."""

    def number(value: float) -> Any:
        return a.type([value] * LANES)

    small = builder.fmul(_emit_select(builder, ">", a, number(-40.0)), number(1 / 64))
    value = number(0.5)
    for _ in range(2):
        value = builder.fadd(builder.fmul(value, small, flags=FLAGS), number(1.0), flags=FLAGS)
    for _ in range(6):
        value = builder.fmul(value, value)
    return value


def _emit_positive(builder: Any, a: Any) -> Any:
    return builder.fcmp_ordered(">", a, a.type(None))


def _emit_any_positive(builder: Any, a: Any) -> Any:
    bits = ir.IntType(LANES)
    return builder.icmp_unsigned("!=", builder.bitcast(_emit_positive(builder, a), bits), bits(0))


@intrinsic
def if_positive(_: Any, test: Any, a: Any, b: Any) -> Any:
    """Return `a` in the lanes where `test` is above zero, and `b` in the others."""
    build = _lowered(lambda builder, x, *ways: builder.select(_emit_positive(builder, x), *ways))
    return _widest(test, a, b)(test, a, b), build


everywhere = _unary(lambda builder, a: a)
"""Broadcast a scalar to float32 lanes."""
widened = _unary(lambda builder, a: a, _float64_lanes)
"""Convert a scalar or lanes to float64 lanes."""
rough_exp = _unary(_emit_exp)
"""`exp` of lanes that are not positive: within 1% above -6, and never zero."""
any_positive = _unary(_emit_any_positive, types.boolean)
"""Whether any lane is above zero."""
root = _unary(_emit_sqrt)
"""The square root of each lane."""
larger, smaller = _select_intrinsic(">"), _select_intrinsic("<")
"""The maximum and the minimum in each lane."""
