"""Block Gauss-Seidel over the traces, which minimises

    Σ_t (x[t]ᵀ G[t] x[t] / 2 - rhs[t]ᵀ x[t]) - Σ_k log prior(x_k)

where `G[t]` is frame `t`'s Gram matrix. Each step smooths one whole trace `x_k` with the others
held at their means, and then refits its prior. Between traces this is a mean-field approximation.
"""

from functools import partial

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel, spans, thread_map
from nora.core.compute.lanes import LANES, Workspace
from nora.estimators.cells.components import TracePrior
from nora.estimators.cells.tracing import smoother
from nora.estimators.cells.tracing.posterior import SourcePosterior
from nora.estimators.cells.tracing.projection import NormalEquations, PackedFootprints
from nora.estimators.cells.tracing.projection_kernels import FIRST, TOP
from nora.estimators.cells.tracing.updating import (
    FIT_TERMS,
    FitScratch,
    SparseSystem,
    fit_sources,
    subtract_neighbours,
)

# Below 1, so that light which a cell and the neuropil could both explain goes to the cell.
_POOLED_SCALE = 0.5
# The share of its distance from the median log variance that a pooled trace keeps. At 0 all the
# neuropil would be equally active, and at 1 there would be no pooling.
_POOLED_FREEDOM = 0.5
_BAND_ROWS = 24
_VALUES_PER_TASK = 60_000


class TraceSolver:
    """Sweeps over packed footprints. Those that do not overlap are fitted in parallel."""

    def __init__(self, packed: PackedFootprints, workspace: Workspace) -> None:
        links, self._workspace = packed.neighbours, workspace
        self._links = links.indptr.astype(np.int64), links.indices.astype(np.int64), links.data
        colours, taken_by = np.full((2, packed.count + 1), -1)
        _colour(self._links[0], self._links[1], colours, taken_by)
        # Sources near each other share neighbours, whose traces are then still in the cache.
        order = np.lexsort((packed.boxes[:, FIRST], packed.boxes[:, TOP] // _BAND_ROWS))
        self._groups = [order[colours[order] == colour] for colour in range(colours.max() + 1)]

    def sweep(
        self,
        equations: NormalEquations,
        posterior: SourcePosterior,
        count: int,
        *,
        learn: bool = True,
        skip_neuropil: bool = False,
    ) -> None:
        """Improve the `posterior` in place by `count` sweeps, and with `learn` the priors too.

        With `skip_neuropil`, every other sweep fits only the sparse traces. The rest are most of
        the work, and converge sooner.
        """
        system = SparseSystem(*equations.padded, *self._links)
        frames = posterior.mean.shape[1]
        size = LANES * (1 + _VALUES_PER_TASK // (LANES * frames))

        def tasks_of(group: Array, *kinds: Array) -> list[Array]:
            alike = [group[kind[group]] for kind in kinds]
            return [some[span] for some in alike for span in spans(len(some), size)]

        priors = posterior.dynamics["prior"]
        sparse, pooled = priors == TracePrior.SPARSE, priors == TracePrior.POOLED
        everything = [tasks_of(group, ~pooled, pooled) for group in self._groups]
        cells = [tasks_of(group, sparse) for group in self._groups]
        for left in reversed(range(count)):
            is_whole = not skip_neuropil or left % 2 == 0
            for tasks in everything if is_whole else cells:
                thread_map(partial(self._fit, system, posterior, learn, left == 0), tasks)
            if learn and is_whole:
                _pool_variances(posterior)

    def partial_rhs(self, equations: NormalEquations, means: Array, sources: Array) -> Array:
        """Return the `(sources, frames)` right-hand sides, less the neighbours' `means`' part."""
        rhs = np.empty((len(sources), means.shape[1]), np.float32)
        find = partial(subtract_neighbours, SparseSystem(*equations.padded, *self._links), means)
        thread_map(
            lambda span: find(sources[span], rhs[span]),
            spans(len(sources), 1 + _VALUES_PER_TASK // means.shape[1]),
        )
        return rhs

    def _fit(
        self,
        system: SparseSystem,
        posterior: SourcePosterior,
        learn: bool,
        is_last: bool,
        sources: Array,
    ) -> None:
        take, frames = self._workspace.take, posterior.mean.shape[1]
        scratch = FitScratch(
            rows=take("rows", 2, frames, fill=None).reshape(2, LANES, frames),
            series=take("series", smoother.SERIES_ROWS, frames, fill=None),
            filtered=take("filtered", frames, smoother.FILTERED, fill=None, dtype=np.float64),
            terms=take("terms", FIT_TERMS, fill=None, dtype=np.float64),
            mixtures=take("mixtures", smoother.MIXTURE, fill=None),
            places=take("places", 3, fill=None, dtype=np.int64),
        )
        fit_sources(sources, system, posterior, scratch, learn, is_last)


def _pool_variances(posterior: SourcePosterior) -> None:
    """Shrink the pooled traces' innovation variances toward their median, and scale them down.

    Otherwise a basis function under an active cell would absorb that cell's signal.
    """
    dynamics = posterior.dynamics
    pooled = dynamics["prior"] == TracePrior.POOLED
    chosen = np.flatnonzero(pooled & (dynamics["innovation_variance"] > 0))
    if len(chosen):
        logs = np.log(dynamics["innovation_variance"][chosen])
        middle = np.median(logs)
        dynamics["innovation_variance"][chosen] = _POOLED_SCALE * np.exp(
            middle + _POOLED_FREEDOM * (logs - middle)
        )


@bare_kernel
def _colour(starts: Array, others: Array, colours: Array, taken_by: Array) -> None:
    """Colour the graph of overlaps greedily, so that no two neighbours share a colour."""
    for source in range(len(starts) - 1):
        for entry in range(starts[source], starts[source + 1]):
            if colours[others[entry]] >= 0:
                taken_by[colours[others[entry]]] = source
        colours[source] = 0
        while taken_by[colours[source]] == source:
            colours[source] += 1
