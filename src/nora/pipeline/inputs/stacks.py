"""Giving scans the z-stack against which their motion in depth is corrected."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nora.core.errors import NoraError
from nora.core.scan import Scan
from nora.io.stacks import read_stack


def with_stacks(
    scans: Sequence[Scan], stack: Any, step_um: float | None, channel: int | None = None
) -> list[Scan]:
    """Return the scans with a stack that holds them all, or with one each from a list."""
    if stack is None:
        if step_um is not None:
            raise NoraError("A stack's step is given, but no stack; give both or neither.")
        return list(scans)
    is_several = isinstance(stack, list | tuple) and all(np.ndim(each) != 2 for each in stack)
    stacks = [read_stack(each, step_um, channel) for each in (stack if is_several else [stack])]
    if len(stacks) not in (1, len(scans)):
        raise NoraError(
            f"There are {len(stacks)} stacks, but the scan's fields number {len(scans)}; give one "
            "stack that holds them all, or one for each field in their order."
        )
    return [scan.replace(stack=stacks[field % len(stacks)]) for field, scan in enumerate(scans)]
