"""The courses of all sources together, each fitted in turn to what the others leave."""

from functools import partial
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel, spans, thread_map
from nora.core.compute.lanes import LANES, Workspace
from nora.estimators.cells.components import TracePrior
from nora.estimators.cells.tracing import chain
from nora.estimators.cells.tracing.courses import Courses
from nora.estimators.cells.tracing.crossing import FIRST, TOP
from nora.estimators.cells.tracing.projection import Evidence, Layout
from nora.estimators.cells.tracing.updating import fit_sources, leftovers

_RESTRAINT = 0.5
_BUMP_FREEDOM = 0.5
_BAND_ROWS = 24
_VALUES_PER_TASK = 60_000


class Solver:
    """Sweeps over the sources of a layout. Those that do not overlap are fitted side by side."""

    def __init__(self, layout: Layout, room: Workspace) -> None:
        links, self._room = layout.neighbours, room
        self._links = links.indptr.astype(np.int64), links.indices.astype(np.int64), links.data
        colours, taken_by = np.full((2, layout.count + 1), -1)
        _colour(*self._links[:2], colours, taken_by)
        # Sources near each other share neighbours, whose courses are then still in the cache.
        order = np.lexsort((layout.boxes[:, FIRST], layout.boxes[:, TOP] // _BAND_ROWS))
        self._groups = [order[colours[order] == colour] for colour in range(colours.max() + 1)]

    def sweep(
        self,
        evidence: Evidence,
        courses: Courses,
        count: int,
        *,
        learn: bool = True,
        thrifty: bool = False,
    ) -> None:
        """Improve `courses` in place, and if they `learn`, their priors too.

        If `thrifty`, the neuropil sits out every other sweep. It is most of the work, and settles
        sooner than the cells' kicks do.
        """
        state = learn, *evidence.padded, *self._links, *vars(courses).values()
        frames = courses.mean.shape[1]
        size = LANES * (1 + _VALUES_PER_TASK // (LANES * frames))

        def tasks_of(group: Array, *kinds: Array) -> list[Array]:
            alike = [group[kind[group]] for kind in kinds]
            return [some[span] for some in alike for span in spans(len(some), size)]

        priors = courses.dynamics["prior"]
        sparse, pooled = priors == TracePrior.SPARSE, priors == TracePrior.POOLED
        everything = [tasks_of(group, ~pooled, pooled) for group in self._groups]
        cells = [tasks_of(group, sparse) for group in self._groups]
        for left in reversed(range(count)):
            is_whole = not thrifty or left % 2 == 0
            for tasks in everything if is_whole else cells:
                thread_map(partial(self._fit, (left == 0, *state), frames), tasks)
            if learn and is_whole:
                _pool(courses)

    def leftover(self, evidence: Evidence, means: Array, sources: Array) -> Array:
        """Return the pull on each of `sources` once all the others have had their share."""
        pulls = np.empty((len(sources), means.shape[1]), np.float32)
        find = partial(leftovers, *evidence.padded, *self._links, means)
        thread_map(
            lambda span: find(sources[span], pulls[span]),
            spans(len(sources), 1 + _VALUES_PER_TASK // means.shape[1]),
        )
        return pulls

    def _fit(self, state: tuple[Any, ...], frames: int, sources: Array) -> None:
        take = self._room.take
        rest: tuple[Any, ...] = (
            sources,
            take("rows", 2, frames, fill=None).reshape(2, LANES, frames),
            take("series", chain.SERIES, frames, fill=None),
            take("filtered", frames, chain.FILTERED, fill=None, dtype=np.float64),
            take("terms", chain.TERMS + 2, fill=None, dtype=np.float64),
            take("mixtures", chain.MIXTURE, fill=None),
            take("places", 3, fill=None, dtype=np.int64),
        )
        fit_sources(*state, *rest)


def _pool(courses: Courses) -> None:
    """Draw the bumps' priors together, and hold them below what the evidence asks.

    A bump left to itself learns to be as lively as the cell on top of it, and takes its light.
    """
    dynamics = courses.dynamics
    pooled = dynamics["prior"] == TracePrior.POOLED
    chosen = np.flatnonzero(pooled & (dynamics["kick_variance"] > 0))
    if len(chosen):
        logs = np.log(dynamics["kick_variance"][chosen])
        middle = np.median(logs)
        dynamics["kick_variance"][chosen] = _RESTRAINT * np.exp(
            middle + _BUMP_FREEDOM * (logs - middle)
        )


@bare_kernel
def _colour(starts: Array, others: Array, colours: Array, taken_by: Array) -> None:
    for source in range(len(starts) - 1):
        for entry in range(starts[source], starts[source + 1]):
            if colours[others[entry]] >= 0:
                taken_by[colours[others[entry]]] = source
        colours[source] = 0
        while taken_by[colours[source]] == source:
            colours[source] += 1
