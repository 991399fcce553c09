"""How long a resonant scanner takes over a frame."""

import math
from dataclasses import dataclass

from nora.core.checks import check_count, check_number
from nora.core.errors import NoraError
from nora.core.limits import MAX_SIDE

MAX_FIELDS = 1000

# The temporal fill fraction of a sinusoidal sweep whose middle 90% is recorded: 2 asin(0.9) / π.
_USUAL_FILL = 0.713


@dataclass(frozen=True)
class Scanner:
    """A resonant fast mirror with a slow galvo.

    Attributes:
        line_rate_hz: Recorded lines a second: twice the resonant frequency if bidirectional.
        flyback_ms: Time for the slow mirror to return to the top of the first field.
        fly_to_ms: Time to move, and refocus, from one field to the next. The flyback if None.
        dead_time_us: Time between the end of a line and the start of the next. None for the usual.
        bidirectional: Whether both sweeps of the fast mirror are recorded.
    """

    line_rate_hz: float = 15840.0
    flyback_ms: float = 1.0
    fly_to_ms: float | None = None
    dead_time_us: float | None = None
    bidirectional: bool = True

    def __post_init__(self) -> None:
        check_number("The line rate in Hz", self.line_rate_hz, at_least=1, at_most=1e8)
        check_number("The flyback in ms", self.flyback_ms, at_least=0, at_most=1e5)
        if self.fly_to_ms is not None:
            check_number("The fly-to time in ms", self.fly_to_ms, at_least=0, at_most=1e5)
        if self.dead_time_us is not None:
            check_number("The dead time in µs", self.dead_time_us, at_least=0)
        if self.fill <= 0:
            raise NoraError(
                f"A dead time of {self.dead_time_us:g} µs leaves nothing of a line period of "
                f"{1e6 / self.line_rate_hz:.4g} µs; give a shorter one, or check the line rate."
            )

    @property
    def lines_per_period(self) -> int:
        """Lines in one period of the fast mirror."""
        return 2 if self.bidirectional else 1

    @property
    def fill(self) -> float:
        """The share of a line period that is recorded."""
        if self.dead_time_us is None:
            return _USUAL_FILL * self.lines_per_period / 2
        return 1 - self.dead_time_us * 1e-6 * self.line_rate_hz

    def whole_lines(self, duration_ms: float) -> int:
        """Return the line periods that a move costs, once rounded up to whole mirror periods."""
        periods = duration_ms * 1e-3 * self.line_rate_hz / self.lines_per_period
        # The tolerance keeps a rounding error from costing a whole period.
        return math.ceil(periods - 1e-6) * self.lines_per_period

    def slots(self, lines_per_frame: int, fields: int = 1) -> list[int]:
        """Return the line periods from the start of each field to the start of the next.

        An odd count of bidirectional lines costs an idle one, so that every frame starts forward.
        """
        fields = check_count("The number of fields", fields, at_most=MAX_FIELDS)
        scanning = lines_per_frame + lines_per_frame % self.lines_per_period
        fly_to = self.whole_lines(self.flyback_ms if self.fly_to_ms is None else self.fly_to_ms)
        return [scanning + fly_to] * (fields - 1) + [scanning + self.whole_lines(self.flyback_ms)]

    def frame_rate_hz(self, lines_per_frame: int, fields: int = 1) -> float:
        """Return how often each field is scanned."""
        return self.line_rate_hz / sum(self.slots(lines_per_frame, fields))

    def lines_at_conventional_rate(self, height: int, fields: int) -> int:
        """Return the most lines a field can have if all are to keep one full scan's frame rate."""
        height = check_count("The height", height, at_most=MAX_SIDE)
        spare = sum(self.slots(height)) - sum(self.slots(0, fields))
        lines = spare // (fields * self.lines_per_period) * self.lines_per_period
        if lines < 1:
            raise NoraError(
                f"Moving between {fields} fields takes all the time of a conventional frame; use "
                "fewer fields or a shorter --fly-to-ms, or give --speedup and accept a lower rate."
            )
        return min(lines, height)
