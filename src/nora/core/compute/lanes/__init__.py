"""Explicit SIMD vectors of sixteen lanes, for Numba kernels.

Inside a kernel, `lanes(array)` hides the last axis of a C-contiguous `(..., LANES)` array. Its
elements then support arithmetic like scalars, and each operation is one vector instruction, or a
few on a processor with narrower registers. Numba's own vectoriser does several times worse on such
short loops, since it checks their length and overlap each time and cannot keep a sum in a register.
Indices are not checked, and may not be negative.
"""

from nora.core.compute.lanes.arithmetic import (
    any_positive,
    everywhere,
    if_positive,
    lanes,
    larger,
    root,
    rough_exp,
    smaller,
    widened,
)
from nora.core.compute.lanes.memory import LANES, Workspace, lane_array
from nora.core.compute.lanes.transposing import prefetch, transpose_in, transpose_out
from nora.core.compute.lanes.unrolling import unrolled

__all__ = [
    "LANES",
    "Workspace",
    "any_positive",
    "everywhere",
    "if_positive",
    "lane_array",
    "lanes",
    "larger",
    "prefetch",
    "root",
    "rough_exp",
    "smaller",
    "transpose_in",
    "transpose_out",
    "unrolled",
    "widened",
]
