"""Telling apart the stage positions that a Bruker series visits, cycle by cycle."""

from collections.abc import Sequence

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.wording import listed
from nora.io.access.reading import OpenChoice

# Encoders jitter, and users nudge the stage to follow drift. More than this, in µm, is a move.
_SAME_POSITION_UM = np.array([10.0, 10.0, 5.0])


def cycles_at_position(positions: Sequence[Array], dataset: str | None, name: object) -> list[int]:
    """Return the cycles at the position `dataset`, or at the only one.

    Args:
        positions: Each cycle's `(x, y, z)`. An unknown coordinate is NaN, and matches any.
    """
    visits: list[list[int]] = []
    for cycle, position in enumerate(positions):
        near = (
            v for v in visits if not (np.abs(positions[v[0]] - position) > _SAME_POSITION_UM).any()
        )
        if visit := next(near, None):
            visit.append(cycle)
        else:
            visits.append([cycle])
    names = [f"position{number}" for number in range(len(visits))]
    chosen = [at for at, label in enumerate(names) if dataset in (None, label, str(at))]
    if len(chosen) == 1:
        return visits[chosen[0]]
    described = listed(
        f"{label} (at {', '.join(f'{value:.0f}' for value in positions[visit[0]])} um)"
        for label, visit in zip(names, visits, strict=True)
    )
    if not chosen:
        raise NoraError(f"{name} has no {dataset}; choose --dataset from {described}.")
    message = f"{name} visits {len(visits)} stage positions; choose --dataset from {described}."
    raise OpenChoice(message, "dataset", names)
