"""Which choice is better than which, by more than the seeds differ, and which to take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from nora.core.arrays import Array
from nora.diagnostics import limits
from nora.evaluation.forecast.rig import ScanChoice

Standing: TypeAlias = Literal["wins", "ties", "loses", "neither works"]

FIGURES = "cells_recovered", "true_r", "spikes_found", "timing_ms", "pair_error"
GAINS = "spikes_found", "true_r", "cells_recovered"

# The least difference that is worth changing a microscope for, negative where less is better.
_MARGINS = {
    "spikes_found": 0.05,
    "true_r": 0.03,
    "cells_recovered": 0.1,
    "timing_ms": -2.0,
    "pair_error": -limits.FIGURES["pair_error"].good / 2,
}
_LEAST_USEFUL = 0.25  # of the cells or the spikes; a scan that gives less serves no experiment


@dataclass(frozen=True, eq=False)
class Outlook:
    """What one choice gives.

    Attributes:
        by_seed: For each name in `FIGURES`, a value for each seed, or NaN where there is none.
            All are over the visible, active somata that the choice covers, except the first.

            - `cells_recovered`: The share of the *whole* field's cells that are found, with a
              trace that correlates at 0.7 or more with the truth on the fine clock.
            - `true_r`: The mean of that correlation, in which a lost cell counts as 0.
            - `spikes_found`: Their share, when one detection in ten may be false.
            - `timing_ms`: The median time from a found spike to its detection.
            - `pair_error`: The RMS error of the correlation between two found cells.
    """

    choice: ScanChoice
    frame_rate_hz: float
    by_seed: Mapping[str, Array]

    @classmethod
    def gather(
        cls, choice: ScanChoice, frame_rate_hz: float, records: Sequence[Mapping[str, Any]]
    ) -> "Outlook":
        by_seed = {name: np.array([each.get(name) for each in records], float) for name in FIGURES}
        return cls(choice, frame_rate_hz, by_seed)

    def mean(self, name: str) -> float | None:
        known = self._known(name)
        return float(known.mean()) if len(known) else None

    def std(self, name: str) -> float | None:
        """Return the standard deviation over seeds."""
        known = self._known(name)
        return float(known.std(ddof=1)) if len(known) > 1 else None

    @property
    def works(self) -> bool:
        """Whether it gives a quarter of the spikes or of the cells."""
        shares = (self.mean(name) or 0 for name in ("spikes_found", "cells_recovered"))
        return max(shares) >= _LEAST_USEFUL

    def better_at(self, other: "Outlook", names: Sequence[str] = GAINS) -> list[str]:
        """Return the figures in which this is clearly ahead.

        A seed is one tissue under both choices, so their difference is taken seed by seed. This
        must be ahead with every seed, and on average by more than both the margin and the standard
        deviation of the differences.
        """

        def ahead(name: str) -> bool:
            leads = (self.by_seed[name] - other.by_seed[name]) / _MARGINS[name]
            leads = leads[np.isfinite(leads)]
            return len(leads) > 1 and leads.min() > 0 and leads.mean() > max(1, leads.std(ddof=1))

        return [name for name in names if ahead(name)]

    def beats(self, other: "Outlook") -> bool:
        """Whether it gains something, and neither loses anything nor adds false correlations."""
        return bool(self.better_at(other)) and not other.better_at(self, (*GAINS, "pair_error"))

    def against(self, other: "Outlook") -> Standing:
        """Say how it stands. A gain in one figure for a loss in another is a tie."""
        if not (self.works or other.works):
            return "neither works"
        if self.beats(other):
            return "wins" if self.works else "ties"
        return "loses" if other.beats(self) else "ties"

    def _known(self, name: str) -> Array:
        return np.asarray(self.by_seed[name][np.isfinite(self.by_seed[name])])


def best_nora(ordinary: Outlook, outlooks: Sequence[Outlook]) -> Outlook:
    """Return the NORA choice that stands best against the ordinary scan.

    Among equals it is the one with the best sum of gains, but lenses must beat doing without.
    """
    order: tuple[Standing, ...] = "wins", "ties", "loses", "neither works"
    nora = [each for each in outlooks if each.choice.kind == "nora"]
    standing = min((each.against(ordinary) for each in nora), key=order.index)
    equals = [each for each in nora if each.against(ordinary) == standing]
    equals.sort(key=lambda each: -sum(each.mean(name) or 0 for name in GAINS))
    plain = next((each for each in equals if not each.choice.lenses), equals[0])
    return equals[0] if equals[0].beats(plain) else plain


def recommend(ordinary: Outlook, outlooks: Sequence[Outlook]) -> Outlook | None:
    """Return the choice to take, or None if none works. In a tie, nothing need change."""
    nora = best_nora(ordinary, outlooks)
    if nora.against(ordinary) == "wins":
        return nora
    if ordinary.works:
        return ordinary
    cropped = [each for each in outlooks if each.choice.kind == "cropped"]
    return next((each for each in (*cropped, nora) if each.works), None)
