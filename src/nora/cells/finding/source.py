"""One source while it is being learned."""

from dataclasses import dataclass

import numpy as np

from nora.cells.finding.shapes import clutter_of, refine, reshape
from nora.cells.footprint import Footprint

_FEWEST_PIXELS = 0.02  # of a diameter squared


@dataclass(eq=False)
class Source:
    """A footprint, and the evidence for it.

    Attributes:
        outline: The footprint that it must stay close to, or None if it is free.
        given: Its place among the user's profiles, if it is one of them.
        signal: The sum of squares that its activity explains in this stretch, in noise variances.
        skew: Of that activity. Transients skew it upward, and motion does not.
        evidence: The regression of the pixels near it on its course, as its sums and precisions.
    """

    footprint: Footprint
    outline: Footprint | None = None
    given: int | None = None
    signal: float = 0.0
    skew: float = 0.0
    evidence: tuple[Footprint, Footprint] | None = None
    _past_evidence: tuple[Footprint, Footprint] | None = None
    _past_signal: float = 0.0
    _past_skew: float = 0.0

    @classmethod
    def free(cls, footprint: Footprint) -> "Source":
        return cls(footprint.normalised())

    @classmethod
    def outlined(cls, footprint: Footprint, given: int | None = None) -> "Source":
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
        """Keep what the present stretch has shown, before another takes its place."""
        self._past_signal, self._past_skew = self.all_signal, self.all_skew
        self._past_evidence, self.signal = self.evidence, 0.0

    def reshape(
        self, box: Footprint, products: Footprint, squares: Footprint, diameter_px: float
    ) -> bool:
        """Refit the footprint to its residual's regression over `box`. Return whether it lives."""
        old = self.footprint.within(*box.bounds)
        sums, precision = (each.within(*box.bounds).values for each in (products, squares))
        clutter = np.float32(clutter_of(sums, precision, diameter_px))
        sums, precision = (sums + precision * old.values) / clutter, precision / clutter
        if self._past_evidence:
            past = [each.within(*box.bounds).values for each in self._past_evidence]
            sums, precision = sums + past[0], precision + past[1]
        self.evidence = Footprint(box.top, box.left, sums), Footprint(box.top, box.left, precision)
        if self.outline is not None:
            self.footprint = refine(self.outline, *self.evidence, diameter_px).normalised()
            return True
        self.footprint = reshape(old, sums, precision, diameter_px).normalised()
        return self.footprint.area >= max(_FEWEST_PIXELS * diameter_px**2, 2)

    def absorb(self, other: "Source", share: float) -> None:
        """Add a `share` of another source's footprint."""
        corners = np.array([self.footprint.bounds, other.footprint.bounds])
        (top, _, left, _), (_, bottom, _, right) = corners.min(0).tolist(), corners.max(0).tolist()
        ours, theirs = (each.footprint.within(top, bottom, left, right) for each in (self, other))
        self.footprint = ours.with_values(ours.values + share * theirs.values).normalised()
