"""One source while it is being learned."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from nora.core.arrays import Array
from nora.estimators.cells.detection.shapes import noise_inflation, refine, reshape
from nora.estimators.cells.detection.stacks import BoxStack, in_stacks
from nora.estimators.cells.footprint import Footprint

# Of a diameter squared. A smaller footprint is more likely noise than a dendrite.
_FEWEST_PIXELS = 0.02


@dataclass(eq=False)
class LearnedSource:
    """A footprint, and the statistics that support it.

    Attributes:
        outline: The footprint that it must stay close to, or None if it is free.
        given: Its index among the user's profiles, if it is one of them.
        signal: The sum of squares that its activity explains in this batch, in noise variances.
        skew: Of that activity. Transients skew it upward, and motion does not.
        regression: Of the nearby pixels on its trace, as right-hand sides and precisions.
        past_regression: The same from earlier batches.
        slopes, past_slopes: What `measure_slopes` gave for it, in this batch and in earlier ones.
    """

    footprint: Footprint
    outline: Footprint | None = None
    given: int | None = None
    signal: float = 0.0
    skew: float = 0.0
    regression: tuple[Footprint, Footprint] | None = None
    past_regression: tuple[Footprint, Footprint] | None = None
    slopes: Array = field(default_factory=lambda: np.zeros((2, 2)))
    past_slopes: Array = field(default_factory=lambda: np.zeros((2, 2)))
    _past_signal: float = 0.0
    _past_skew: float = 0.0

    @classmethod
    def free(cls, footprint: Footprint) -> "LearnedSource":
        return cls(footprint.normalised())

    @classmethod
    def outlined(cls, footprint: Footprint, given: int | None = None) -> "LearnedSource":
        outline = footprint.normalised()
        return cls(outline, outline, given)

    @property
    def all_signal(self) -> float:
        return self._past_signal + self.signal

    @property
    def all_skew(self) -> float:
        total = self._past_skew * self._past_signal + self.skew * self.signal
        return total / (self.all_signal + 1e-30)

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """Of two sources that merge, the one of higher rank stays."""
        return self.given is not None, self.outline is not None, self.all_signal

    def remember(self) -> None:
        """Add this batch's statistics to those of the past, before the next batch."""
        self._past_signal, self._past_skew = self.all_signal, self.all_skew
        self.past_regression, self.signal = self.regression, 0.0
        self.past_slopes, self.slopes = self.past_slopes + self.slopes, 0 * self.slopes

    def absorb(self, other: "LearnedSource", share: float) -> None:
        """Add a `share` of another source's footprint."""
        corners = np.array([self.footprint.bounds, other.footprint.bounds])
        (top, _, left, _), (_, bottom, _, right) = corners.min(0).tolist(), corners.max(0).tolist()
        ours, theirs = (each.footprint.within(top, bottom, left, right) for each in (self, other))
        self.footprint = ours.with_values(ours.values + share * theirs.values).normalised()


def reshape_sources(
    sources: Sequence[LearnedSource],
    boxes: Array,
    products: Sequence[Footprint],
    squares: Sequence[Footprint],
    diameter_px: float,
) -> Array:
    """Refit each footprint to its residual's regression over its box. Return which to keep."""
    footprints, outlines = [s.footprint for s in sources], [s.outline for s in sources]
    pasts = [[s.past_regression and s.past_regression[part] for s in sources] for part in range(2)]
    fewest = max(_FEWEST_PIXELS * diameter_px**2, 2)

    def refit(stack: BoxStack) -> list[bool]:
        members = [sources[member] for member in stack.members]
        images, sums, precision = map(stack.take, (footprints, products, squares))
        inflation = noise_inflation(stack, sums, precision, diameter_px)
        sums = (sums + precision * images) / inflation + stack.take(pasts[0])
        precision = precision / inflation + stack.take(pasts[1])
        free = np.array([source.outline is None for source in members])
        if free.any():
            some = stack.select(free)
            images[free] = reshape(some, images[free], sums[free], precision[free], diameter_px)
        if not free.all():
            priors = stack.select(~free).take(outlines)
            images[~free] = refine(priors, sums[~free], precision[~free], diameter_px)
        found = zip(stack.trimmed(images), stack.whole(sums), stack.whole(precision), strict=True)
        for source, (footprint, *regression) in zip(members, found, strict=True):
            source.footprint, source.regression = (
                footprint.normalised(),
                (regression[0], regression[1]),
            )
        return [source.outline is not None or source.footprint.area >= fewest for source in members]

    return np.array(in_stacks(refit, boxes), bool)
