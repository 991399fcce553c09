"""Fully unrolled algebra on small matrices of lanes.

A compiler keeps a matrix in registers only if each index is a constant. So a step is traced: Python
runs it once while its caller is compiled, on proxies that emit an instruction for each operation.
"""

from collections.abc import Callable
from functools import partialmethod
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from nora.core.compute.lanes.arithmetic import FLAGS, INSTRUCTIONS, element, intrinsic
from nora.core.compute.lanes.memory import LANES

_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Value:
    """A proxy for a vector of float32 lanes."""

    def __init__(self, builder: Any, emitted: Any) -> None:
        self._builder, self.emitted = builder, emitted

    def combine(self, instruction: str, order: int, other: Any) -> "_Value":
        operands = (self.emitted, _emitted(other))[::order]
        return _Value(self._builder, getattr(self._builder, instruction)(*operands, flags=FLAGS))

    def __neg__(self) -> "_Value":
        return self.combine("fsub", -1, 0)


def _emitted(value: _Value | float) -> Any:
    return value.emitted if isinstance(value, _Value) else _VECTOR([float(value)] * LANES)


for _name, _instruction in INSTRUCTIONS.items():
    setattr(_Value, f"__{_name}__", partialmethod(_Value.combine, _instruction, 1))
    setattr(_Value, f"__r{_name}__", partialmethod(_Value.combine, _instruction, -1))


class _Array:
    """A proxy for a `(count, LANES)` array."""

    def __init__(self, builder: Any, structure: Any) -> None:
        self._builder, self._structure = builder, structure

    def _place(self, index: int) -> Any:
        return element(self._builder, self._structure, types.float32, [cgutils.intp_t(index)])

    def __getitem__(self, index: int) -> _Value:
        return _Value(self._builder, self._builder.load(self._place(index), align=4))

    def __setitem__(self, index: int, value: _Value | float) -> None:
        self._builder.store(_emitted(value), self._place(index), align=4)


def unrolled(step: Callable[..., None]) -> Callable[..., None]:
    """Let a kernel call `step(size, *arrays)`, which may index, add, subtract, multiply and divide.

    The kernel passes `size` as a tuple of that length, which is known when compiling, and the
    arrays as one tuple of float32 `(count, LANES)` arrays.
    """

    def define(_: Any, size: Any, arrays: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            parts = zip(arrays, cgutils.unpack_tuple(builder, values[1]), strict=True)
            structures = [context.make_array(kind)(context, builder, part) for kind, part in parts]
            step(len(size), *(_Array(builder, structure) for structure in structures))

        return types.none(size, arrays), emit

    return intrinsic(define)
