"""Which choice is better than which, by more than the seeds differ, and which to take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from nora.core.arrays import Array
from nora.diagnostics import limits
from nora.evaluation.forecast.rig import ScanChoice

Standing: TypeAlias = Literal["wins", "ties", "loses", "neither works"]

FIGURES = (
    "cells_recovered",
    "true_r",
    "spike_r",
    "spikes_found",
    "spikes_false",
    "timing_ms",
    "pair_error",
)
# Spikes are judged by `spike_r`, since a share found means little without the share that is false.
GAINS = "spike_r", "true_r", "cells_recovered"

# The least difference that is worth changing a microscope for, negative where less is better.
_MARGINS = {
    "spike_r": 0.05,
    "true_r": 0.03,
    "cells_recovered": 0.1,
    "timing_ms": -2.0,
    "pair_error": -limits.FIGURES["pair_error"].good / 2,
}
_LEAST_USEFUL = 0.25  # of the cells or the spikes; a scan that gives less serves no experiment
_MOST_FALSE = 0.5  # of the detections; with more, the spikes that they find may be found by chance


@dataclass(frozen=True, eq=False)
class Outlook:
    """What one choice gives.

    Attributes:
        by_seed: For each name in `FIGURES`, a value for each seed, or NaN where there is none.
            All are over the visible, active somata that the choice covers, except the first.

            - `cells_recovered`: The share of the *whole* field's cells that are found, with a
              trace that correlates at 0.7 or more with the truth on the fine clock.
            - `true_r`: The mean of that correlation, in which a lost cell counts as 0.
            - `spike_r`: The mean correlation of `cells.spikes` with the true spikes, both smoothed,
              in which a lost cell counts as 0.
            - `spikes_found`: The share of spikes near a detection, a peak in `cells.spikes`.
            - `spikes_false`: The share of detections with no spike near.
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
        found, false, cells = (
            self.mean(name) or 0 for name in ("spikes_found", "spikes_false", "cells_recovered")
        )
        return cells >= _LEAST_USEFUL or (found >= _LEAST_USEFUL and false <= _MOST_FALSE)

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


def champions(ordinary: Outlook, outlooks: Sequence[Outlook]) -> list[Outlook]:
    """Return the best speedup of fixed rows, of the comb, and of the comb with lenses, in turn.

    The best is the one that stands best against the ordinary scan, and then has the largest gains.
    """
    order: tuple[Standing, ...] = "wins", "ties", "loses", "neither works"

    def rank(outlook: Outlook) -> tuple[int, float]:
        gains = sum(outlook.mean(name) or 0 for name in GAINS)
        return order.index(outlook.against(ordinary)), -gains

    best: dict[int, Outlook] = {}
    for outlook in sorted((each for each in outlooks if each.choice.is_sparse), key=rank):
        best.setdefault(outlook.choice.change, outlook)
    return [best[change] for change in sorted(best)]


def best_sparse(ordinary: Outlook, outlooks: Sequence[Outlook]) -> Outlook:
    """Return the faster scan that changes the microscope least, of those that no other beats.

    Beside the champions, only speedups that beat the ordinary scan compete. A poor one may be so
    erratic that nothing is ahead of it with every seed.
    """
    winners = [
        each for each in outlooks if each.choice.is_sparse and each.against(ordinary) == "wins"
    ]
    rivals = sorted([*champions(ordinary, outlooks), *winners], key=lambda each: each.choice.change)
    working = [each for each in rivals if each.works] or rivals
    sound = [each for each in working if not ordinary.beats(each)] or working
    return next((one for one in sound if not any(each.beats(one) for each in sound)), sound[0])


def recommend(ordinary: Outlook, outlooks: Sequence[Outlook]) -> Outlook | None:
    """Return the choice to take, or None if none works. A tie goes to the least change."""
    sparse = best_sparse(ordinary, outlooks)
    if any(each.against(ordinary) == "wins" for each in champions(ordinary, outlooks)):
        return sparse
    if ordinary.works:
        return ordinary
    cropped = [each for each in outlooks if each.choice.kind == "cropped"]
    return next((each for each in (*cropped, sparse) if each.works), None)
