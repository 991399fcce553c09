"""A small patch of the field, scanned with the timing and the dwell time of the whole rig."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nora.acquisition.schedules import comb_positions, count_lines, fixed_positions, make_schedule
from nora.core.arrays import Array
from nora.core.checks import check_number
from nora.core.compute.kernels import spans
from nora.core.detector import Detector
from nora.core.errors import NoraError
from nora.core.scan import Scan
from nora.evaluation.forecast.rig import Rig, ScanChoice
from nora.evaluation.forecast.spikes import Response
from nora.simulation.optics import blur_between
from nora.simulation.settings import OpticsSettings
from nora.simulation.timed import TimedSpecimen

# Large enough to hold several active somata, and small enough to simulate for every choice.
_SIDE_UM = 80.0
# By default a recording is as long as gives an ordinary scan of the patch this many samples.
_SAMPLES = 2.3e6
# A shorter recording has too few spikes to score, and a longer one makes the forecast slow.
_DEFAULT_SECONDS_RANGE = 8.0, 60.0
_LONGEST_S = 300.0
# The least from which cells can be sought, in frames of the ordinary scan and in lines of a frame.
_FEWEST_FRAMES = 32
_FEWEST_LINES = 2
# A crop spends all its lines on the patch, so it takes only this share of the rows, to save time.
_CROPPED_SHARE = 0.6
# A soma centred nearer to the edge is largely cut off, and is not scored.
_EDGE_UM = 3.0
# A patch must have a few cells that spike more than once, or it is grown again from another seed.
_FEWEST_SPIKES = 2
_FEWEST_CELLS = 3
_ATTEMPTS = 6
# The random stream of the detector's noise, apart from those of the simulator's stages.
_NOISE_STREAM = 200
# The ordinary frames that a lab averages for the reference of fixed rows: some seconds' worth.
_REFERENCE_FRAMES = 100


def patch_side(rig: Rig) -> int:
    """Return the pixels along a side of the patch."""
    return min(round(_SIDE_UM / rig.pixel_size_um), rig.height, rig.width)


def choose_seconds(rig: Rig, seconds: float | None) -> float:
    """Return the length of the recording, checked if it is given."""
    rate_hz = rig.frame_rate_hz(rig.height)
    if seconds is None:
        usual = np.clip(_SAMPLES / (rate_hz * patch_side(rig) ** 2), *_DEFAULT_SECONDS_RANGE)
        seconds = min(max(round(usual), math.ceil(2 * _FEWEST_FRAMES / rate_hz)), _LONGEST_S)
    seconds = check_number("The length in seconds", seconds, at_least=1, at_most=_LONGEST_S)
    if seconds * rate_hz < _FEWEST_FRAMES:
        raise NoraError(
            f"The ordinary scan takes {int(seconds * rate_hz)} frames in {seconds:g} s, and the "
            f"forecast needs {_FEWEST_FRAMES}; give more --seconds, or check the line rate."
        )
    return seconds


def check_choice(rig: Rig, choice: ScanChoice) -> None:
    """Refuse a speedup that leaves the patch too few lines."""
    if choice.speedup > (most := patch_side(rig) / _FEWEST_LINES):
        raise NoraError(
            f"At {choice.speedup:g}x the lines lie {choice.speedup * rig.pixel_size_um:g} µm "
            f"apart, too far for the simulated patch; give speedups of at most {most:g}."
        )


@dataclass(frozen=True)
class Sweep:
    """The rows of the patch that a choice scans in each frame, and their timing.

    Attributes:
        rows: `(frames, lines)`, counted from the top of the patch, of which `height` are covered.
        row_period_s: The time that the slow mirror takes from one image row to the next.
        exposure: A factor on the light, which corrects for rounding the patch's count of lines.
        tilt: Rows that a line crosses.
        field_rows: The rows that the choice covers in the whole field.
    """

    rows: Array
    height: int
    frame_rate_hz: float
    row_period_s: float
    exposure: float
    tilt: float
    field_rows: int

    def is_same(self, other: "Sweep") -> bool:
        return all(map(np.array_equal, vars(self).values(), vars(other).values()))

    def times_s(self, rows: Array) -> Array:
        """Return when each frame passes `rows`, which are `(frames, n)` or `(n,)`."""
        starts = np.arange(len(self.rows))[:, None] / self.frame_rate_hz
        return np.asarray(starts + rows * self.row_period_s)


def plan_sweep(rig: Rig, choice: ScanChoice, seconds: float, seed: int) -> Sweep:
    """Return a choice's sweep of the patch.

    A ramp's lines tilt as far across the patch as they do across the field. The patch thus holds
    both the field's middle, where the lines are evenly spaced, and its sides, where they pair up.
    """
    lines, covered = choice.lines(rig), choice.rows_covered(rig)
    share = _CROPPED_SHARE if choice.kind == "cropped" else 1
    height, rate_hz = min(round(share * patch_side(rig)), covered), rig.frame_rate_hz(lines)
    frames, spacing = int(seconds * rate_hz), covered / lines
    count = count_lines(height, spacing)
    ramps = choice.kind == "fixed" or (choice.kind == "nora" and rig.mirror == "ramp")
    rows: Array
    if not choice.is_sparse:
        rows = np.broadcast_to(np.arange(height), (frames, height))
    elif choice.kind == "fixed":
        rows = np.broadcast_to(fixed_positions(height, count), (frames, count))
    elif not ramps:
        rows = make_schedule(height, frames, spacing, "comb", seed)
    else:
        rows = comb_positions(height, frames, spacing, seed, zigzag=rig.bidirectional)
        if rig.bidirectional:
            # `comb_positions` shrinks a zigzag's spacing to fit a whole field, whose ends then get
            # fewer visits. A patch has no such ends, so the last line wraps around to the top.
            rows = (rows + 0.5) * (count + 1) / count % height - 0.5
    tilt = ramps * rig.scanner.fill * height / count
    exposure = height / (spacing * count)
    return Sweep(rows, height, rate_hz, 1 / (spacing * rig.line_rate_hz), exposure, tilt, covered)


class Patch:
    """Tissue with its activity and its motion, which every choice scans in turn.

    Attributes:
        clock_hz: The rate of the fine clock on which `truth` runs.
        centres: `(cells, 2)`, the row and column of each cell of `truth`.
    """

    def __init__(self, rig: Rig, seconds: float, seed: int) -> None:
        self.side, self.response = patch_side(rig), Response(rig.indicator)
        self.clock_hz = self.response.clock_hz
        self._rig, self._seconds, self._seed = rig, seconds, seed
        self._light: tuple[Sweep, bool, Array] | None = None
        # By chance, a patch may lie on a vessel, or between cells.
        for attempt in range(_ATTEMPTS):
            self._grow(seed + attempt * 2**32)
            if len(self.active_cells(self.side)) >= _FEWEST_CELLS:
                return
        raise NoraError(
            f"Fewer than {_FEWEST_CELLS} cells of the simulated patch are visible and active in "
            f"{seconds:g} s; give more --seconds, a higher --burst-rate or a smaller --depth."
        )

    def _grow(self, seed: int) -> None:
        rig = self._rig
        self.specimen = TimedSpecimen(
            size=self.side,
            pixel_size_um=rig.pixel_size_um,
            seed=seed,
            frames=round(self._seconds * self.clock_hz),
            frame_rate_hz=self.clock_hz,
            indicator=rig.indicator,
            burst_rate_hz=rig.burst_rate_hz,
            depth_um=rig.depth_um,
            power_mw=rig.power_mw,
            dwell_us=rig.dwell_us,
            equal="power",
            motion=rig.motion,
        )
        self.truth = self.specimen.truth
        profiles, places = self.truth.profiles, np.indices((self.side,) * 2).reshape(2, -1).T
        self.centres = profiles @ places / profiles.sum(axis=1)[:, None]

    @cached_property
    def photons(self) -> float:
        """The mean photons in a pixel of the ordinary scan, from the rig's power and depth."""
        detector = self.truth.detector
        counts = float(self.truth.mean_image.mean()) - detector.dark_level
        return counts / (detector.gain * self.truth.relative_signal)

    def active_cells(self, height: int) -> Array:
        """Return the visible somata that spike, and lie well inside the first `height` rows."""
        edge = min(_EDGE_UM / self._rig.pixel_size_um, height / 4)
        inside = (self.centres >= edge - 0.5) & (
            self.centres < np.r_[height, self.side] - edge - 0.5
        )
        spiking = self.truth.spikes.sum(axis=1) >= _FEWEST_SPIKES
        return np.flatnonzero(self.truth.visible & spiking & inside.all(axis=1))

    def scan(self, sweep: Sweep, *, lenses: bool, photons: float | None) -> Scan:
        """Record a sweep. `photons` replaces the brightness that follows from power and depth.

        A lab tracks motion in all lines of its field. So that the patch has as much to go by, a
        moving one gets a guide channel that holds the whole field's photons.
        """
        rig = self._rig
        light = self._expected(sweep, lenses) * (sweep.exposure * self._brightness(photons))
        rng = np.random.default_rng([self._seed, _NOISE_STREAM, sweep.rows.size, lenses])
        guide = None
        if rig.motion:
            patches = rig.width / self.side * sweep.field_rows / sweep.height
            guide = self._record(light * patches, rng)
        return Scan(
            self._record(light, rng),
            sweep.rows,
            sweep.height,
            blur_between(OpticsSettings(), rig.pixel_size_um) if lenses else 0.0,
            tilt=sweep.tilt,
            bidirectional=rig.bidirectional,
            frame_rate_hz=sweep.frame_rate_hz,
            pixel_size_um=rig.pixel_size_um,
            guide=guide,
        )

    def reference(self, photons: float | None) -> Array:
        """Return the registered mean of a short ordinary recording, as fixed rows need."""
        light = self.specimen.mean_photons() * self._brightness(photons)
        rng = np.random.default_rng([self._seed, _NOISE_STREAM])
        return np.asarray(self._record(np.tile(light, (_REFERENCE_FRAMES, 1, 1)), rng).mean(axis=0))

    def _brightness(self, photons: float | None) -> float:
        return 1.0 if photons is None else photons / self.photons

    def _expected(self, sweep: Sweep, lenses: bool) -> Array:
        """Return the sweep's photons, which are kept for a trial that differs only in its light."""
        last = self._light
        if not (last and last[1] == lenses and last[0].is_same(sweep)):
            self._light = None
            light = self.specimen.photons(
                sweep.rows,
                sweep.times_s(sweep.rows),
                oblong=lenses,
                tilt=sweep.tilt,
                bidirectional=self._rig.bidirectional,
            )
            self._light = last = sweep, lenses, light
        return last[2]

    def _record(self, light: Array, rng: np.random.Generator) -> Array:
        lines = light.reshape(-1, self.side).astype(np.float32)
        for part in spans(len(lines), 4096):
            lines[part] = Detector().record(lines[part], rng, self._rig.bidirectional)
        return lines.reshape(light.shape)
