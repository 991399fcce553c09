"""A lab's microscope and preparation, and the ways in which it could spend its lines."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeAlias

from nora.acquisition.plan import Mirror
from nora.acquisition.schedules import count_lines
from nora.acquisition.software import count_allowed_lines
from nora.acquisition.timing import MAX_FIELDS, Scanner
from nora.core.checks import check_count, check_flag, check_number
from nora.core.errors import NoraError
from nora.core.limits import MAX_SIDE
from nora.simulation.settings import ActivitySettings, MotionSettings, OpticsSettings

Kind: TypeAlias = Literal["ordinary", "cropped", "fixed", "nora"]

# Three times the spacing of somata. A narrower field holds too few to score.
_NARROWEST_FIELD_UM = 48.0


@dataclass(frozen=True)
class Rig:
    """The defaults are an 8 kHz resonant scanner over layer 2/3. `nora.forecast` explains each."""

    indicator: str = "jgcamp8m"
    height: int = 512
    width: int = 512
    pixel_size_um: float = 1.0
    fields: int = 1
    line_rate_hz: float = 15840.0
    flyback_ms: float = 1.0
    fly_to_ms: float | None = None
    dead_time_us: float | None = None
    bidirectional: bool = True
    mirror: Mirror = "ramp"
    depth_um: float = 200.0
    power_mw: float = 80.0
    photons: float | None = None
    burst_rate_hz: float = 0.5
    motion: float = 1.0

    def __post_init__(self) -> None:
        activity = ActivitySettings(indicator=self.indicator, burst_rate_hz=self.burst_rate_hz)
        checked = {
            "indicator": activity.indicator,
            "height": check_count("The height", self.height, at_most=MAX_SIDE),
            "width": check_count("The width", self.width, at_most=MAX_SIDE),
            "fields": check_count("The number of fields", self.fields, at_most=MAX_FIELDS),
            "bidirectional": check_flag("bidirectional", self.bidirectional),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        check_number("The pixel size in µm", self.pixel_size_um, at_least=0.3, at_most=4)
        check_number("burst_rate_hz", self.burst_rate_hz, above=0)
        if self.photons is not None:
            check_number("The photons in a pixel", self.photons, at_least=0.01, at_most=1e4)
        if self.mirror not in ("staircase", "ramp"):
            raise NoraError(f"There is no mirror {self.mirror!r}; choose staircase or ramp.")
        if (side_um := min(self.height, self.width) * self.pixel_size_um) < _NARROWEST_FIELD_UM:
            raise NoraError(
                f"A field of {side_um:g} µm holds too few cells to compare; give the whole field's "
                f"height and width, of at least {_NARROWEST_FIELD_UM:g} µm."
            )
        MotionSettings(self.motion)
        OpticsSettings(self.depth_um, self.power_mw, self.dwell_us)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> "Rig":
        """Return the rig, refusing a name that it does not have."""
        names = [each.name for each in fields(cls)]
        for name in settings.keys() - names:
            near = difflib.get_close_matches(name, names, 1)
            cure = f"did you mean {near[0]}?" if near else f"choose from {', '.join(names)}."
            raise NoraError(f"A rig has no setting {name!r}; {cure}")
        return cls(**settings)

    @property
    def scanner(self) -> Scanner:
        times = self.flyback_ms, self.fly_to_ms, self.dead_time_us
        return Scanner(self.line_rate_hz, *times, bidirectional=self.bidirectional)

    @property
    def dwell_us(self) -> float:
        """The time on a pixel, which no choice of rows changes."""
        return 1e6 * self.scanner.fill / (self.line_rate_hz * self.width)

    def frame_rate_hz(self, lines: int) -> float:
        """Return how often each field is scanned if it takes `lines` lines."""
        return self.scanner.frame_rate_hz(lines, self.fields)


@dataclass(frozen=True)
class ScanChoice:
    """One use of the rig's lines.

    The kind `nora` is a comb. A crop and fixed rows take as many lines as it does at `speedup`.
    """

    kind: Kind
    speedup: float = 1.0
    lenses: bool = False

    def lines(self, rig: Rig) -> int:
        """Return the lines in one frame of one field."""
        if self.kind == "fixed":
            return count_allowed_lines("scanimage", rig.height, self.speedup)
        return count_lines(rig.height, self.speedup)

    def rows_covered(self, rig: Rig) -> int:
        return self.lines(rig) if self.kind == "cropped" else rig.height

    @property
    def change(self) -> int:
        """How much the microscope must change: nothing, a setting, the slow mirror, the optics."""
        return {"ordinary": 0, "cropped": 1, "fixed": 1, "nora": 2 + self.lenses}[self.kind]

    @property
    def is_sparse(self) -> bool:
        """Whether it spreads fewer lines over the whole field."""
        return self.kind in ("fixed", "nora")

    @property
    def name(self) -> str:
        if self.kind == "fixed":
            return f"fixed rows {self.speedup:g}x"
        if self.kind == "nora":
            return f"NORA {self.speedup:g}x" + (" with lenses" if self.lenses else "")
        return "Ordinary" if self.kind == "ordinary" else f"Cropped to 1/{self.speedup:g}"


ORDINARY = ScanChoice("ordinary")


def list_choices(speedups: Sequence[float]) -> list[ScanChoice]:
    """Return the ordinary scan, its crop at the middle speedup, the combs and the fixed rows."""
    rising = sorted({check_number("A speedup", speedup, above=1) for speedup in speedups})
    if not rising:
        raise NoraError("A forecast needs a speedup to try; give some, such as 4, 8 and 16.")
    nora = [ScanChoice("nora", speedup, lenses) for lenses in (False, True) for speedup in rising]
    fixed = [ScanChoice("fixed", speedup) for speedup in rising]
    return [ORDINARY, ScanChoice("cropped", rising[len(rising) // 2]), *nora, *fixed]


def plan_command(rig: Rig, choice: ScanChoice) -> str:
    """Return the `nora plan` command that lays out fixed rows or a comb."""
    flags: dict[str, float | None] = {
        "height": rig.height,
        "speedup": choice.speedup,
        "fields": rig.fields if rig.fields > 1 else None,
        "line-rate": rig.line_rate_hz,
        "flyback-ms": rig.flyback_ms,
        "fly-to-ms": rig.fly_to_ms,
        "dead-time-us": rig.dead_time_us,
    }
    words = [f"--{flag} {value:.10g}" for flag, value in flags.items() if value is not None]
    words += ["--pattern fixed" if choice.kind == "fixed" else f"--mirror {rig.mirror}"]
    words += [] if rig.bidirectional else ["--unidirectional"]
    if choice.kind == "fixed":
        return " ".join(["nora plan", *words])
    words += [] if choice.lenses else ["--blur 0"]
    return " ".join(["nora plan", *words, "-o rows.csv"])
