"""Every limit that a verdict uses. `benchmarks/verdict.py` tests those that need no truth."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

Level: TypeAlias = Literal["good", "caution", "bad", "unknown"]

_SEVERITY: tuple[Level, ...] = "good", "unknown", "caution", "bad"


@dataclass(frozen=True)
class Limit:
    """A figure is good as far as `good`, and bad once it is past `bad`."""

    good: float
    bad: float

    def grade(self, value: float) -> Level:
        sign = 1 if self.good > self.bad else -1
        if sign * value >= sign * self.good:
            return "good"
        return "caution" if sign * value >= sign * self.bad else "bad"


# Without a truth
HELD_OUT = Limit(0.6, 0.25)
# Only its own line sees a brief event, so holding that line out hides it.
BRIEF_FRAMES, LEAST_HELD_OUT_IF_BRIEF = 2.5, 0.03
EVIDENCE = Limit(1.0, 0.1)
DECAYS = Limit(18, 0)
VISITS = Limit(20, 4)
UNSEEN_ROWS = Limit(0.0, 0.1)

# Against a truth, by the names of `nora evaluate --json`
FIGURES = {
    "trace_r": Limit(0.8, 0.6),
    "invented_transients": Limit(0.05, 0.15),
    "missed_transients": Limit(0.1, 0.4),
    "transient_amplitude": Limit(0.6, 0.4),
    "pair_error": Limit(0.1, 0.2),
}


def grade_figures(
    figures: Mapping[str, float | None], noise_ceiling: float = 1.0
) -> dict[str, Level]:
    """Grade each known figure that has a limit. `trace_r` counts as a share of `noise_ceiling`."""
    return {
        name: limit.grade(value / max(noise_ceiling, 1e-9) if name == "trace_r" else value)
        for name, limit in FIGURES.items()
        if (value := figures.get(name)) is not None
    }


def worst(levels: Iterable[Level]) -> Level:
    """Return the most severe level, or `good` if there are none."""
    return max(levels, key=_SEVERITY.index, default="good")
