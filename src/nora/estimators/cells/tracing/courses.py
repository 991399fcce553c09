"""What is believed of the sources' courses, and how each source behaves."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.lanes import LANES, lane_array
from nora.estimators.cells.tracing.chain import RISES

DYNAMICS = np.dtype(
    [
        ("prior", np.int8),  # the `TracePrior` of its component
        ("decay", float),  # in frames
        ("usual_decay", float),  # what the decay is taken to be until the lines show otherwise
        ("kick_variance", float),
        ("unit", float),  # the standard error of a lone kick, which scales `RISES`
        ("shares", float, len(RISES)),  # of each kind of kick
        ("excess", float),  # its noise's variance over what the noise model says
        ("shot", float),  # by what share that variance grows for each unit of the course
        ("age", np.int64),  # the sweeps that its course has had
    ]
)
DYNAMICS_DEFAULTS: dict[str, float] = {"age": 0}
"""The fields that a stored model may lack. Any that is added to `DYNAMICS` needs an entry."""

# A baseline is slow, unless it plainly wanders, as it does with motion in depth.
BASELINE_DECAYS = 4.0, 100.0


@dataclass(frozen=True)
class Courses:
    """The posterior of `(sources, frames)` courses, with each source's `dynamics`.

    Attributes:
        slow: The part of `mean` that is baseline.
        kick_mean, kick_variance: The Gaussians that stand in for the prior of each kick.
        baseline_decays: `(sources,)`, how many decays a change must last to count as baseline.
    """

    dynamics: Array
    mean: Array
    variance: Array
    slow: Array
    kick_mean: Array
    kick_variance: Array
    baseline_decays: Array

    @classmethod
    def start(cls, dynamics: Array, frames: int) -> "Courses":
        dynamics = dynamics.copy()
        dynamics["age"] = 0
        size = len(dynamics) * frames
        aligned = lane_array(5, -(-size // LANES)).reshape(5, -1)
        series: Any = [part[:size].reshape(-1, frames) for part in aligned]
        parts = [*series, np.full(len(dynamics), BASELINE_DECAYS[1])]
        return cls(dynamics, *parts)

    def without(self, dropped: Array) -> "Courses":
        """Close up over the `dropped` sources in place, and return what is left."""
        count = len(self.mean)
        kept, first = np.delete(np.arange(count), dropped), dropped.min(initial=count)
        for part in vars(self).values():
            part[first : len(kept)] = part[kept[first:]]
        return Courses(*(part[: len(kept)] for part in vars(self).values()))

    def joined(self, other: "Courses") -> "Courses":
        parts = zip(vars(self).values(), vars(other).values(), strict=True)
        return Courses(*map(np.concatenate, parts))


def new_dynamics(priors: Array, decay_frames: float) -> Array:
    """Return the starting dynamics of traces that have these `(traces,)` priors."""
    dynamics = np.zeros(len(priors), DYNAMICS)
    for name, default in DYNAMICS_DEFAULTS.items():
        dynamics[name] = default
    dynamics["prior"], dynamics["excess"] = priors, 1
    dynamics["decay"] = dynamics["usual_decay"] = decay_frames
    return dynamics
