"""The voltage that drives the slow mirror through a plan, and whether the mirror can follow it.

The command is linear (constant for a staircase) from a settling time before a line until the line's
end. Cubic Hermite moves join these segments, so the speed is continuous. Time 0 is half a dead time
before a frame's first recorded pixel.

An output board ignores a trigger that comes while it is still playing, and the resonant period
drifts. So each frame's samples end early, and the board holds the last one. The flyback is over by
then.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from nora.acquisition.plan import Plan
from nora.core.arrays import Array
from nora.core.checks import check_count, check_number
from nora.core.errors import NoraError

# 400 MB as float64.
MAX_SAMPLES = 50_000_000
# The dead time is about a quarter of a line period, and a step needs a sample within it.
_FEWEST_SAMPLES_PER_LINE = 4
# How early a frame's samples end. ScanImage leaves the same margin.
_TRIGGER_MARGIN_S = 40e-6


@dataclass(frozen=True)
class Drive:
    """The slow mirror's electronics, and its limits where known.

    Attributes:
        sample_rate_hz: Of the analogue output.
        volts_per_row: Negative if rows count down as the voltage rises.
        offset_volts: The voltage at the middle of the image: one for all fields, or one each.
        settle_us: How long the mirror needs after a move before it is on track.
        max_volts_per_ms: The mirror's top speed.
        max_volts: The largest voltage of either sign.
        max_samples: The size of the output buffer.
    """

    volts_per_row: float
    sample_rate_hz: float = 200_000.0
    offset_volts: tuple[float, ...] = (0.0,)
    settle_us: float = 0.0
    max_volts_per_ms: float | None = None
    max_volts: float | None = None
    max_samples: int | None = None

    def __post_init__(self) -> None:
        if check_number("--volts-per-row", self.volts_per_row, at_least=-1e3, at_most=1e3) == 0:
            raise NoraError("--volts-per-row is 0; give the scan's range in volts over its rows.")
        check_number("--sample-rate", self.sample_rate_hz, at_least=1, at_most=1e10)
        check_number("--settle-us", self.settle_us, at_least=0, at_most=1e8)
        for offset in self.offset_volts:
            check_number("--offset-volts", offset, at_least=-1e3, at_most=1e3)
        if self.max_volts_per_ms is not None:
            check_number("--max-volts-per-ms", self.max_volts_per_ms, above=0)
        if self.max_volts is not None:
            check_number("--max-volts", self.max_volts, above=0)
        if self.max_samples is not None:
            check_count("--max-samples", self.max_samples)


@dataclass(frozen=True)
class Waveform:
    """One period of the slow mirror's command.

    Attributes:
        volts: `(period, samples_per_frame)`. A frame here holds one frame of every field.
        line_times_s, line_volts: `(period, fields * lines_per_frame, 2)`, where each line starts
            and ends, in time since the start of its frame.
    """

    plan: Plan
    drive: Drive
    volts: Array
    line_times_s: Array
    line_volts: Array
    peak_volts_per_ms: float

    def summary(self) -> dict[str, Any]:
        """Return the waveform's figures as values that JSON can hold."""
        short = self.drive.sample_rate_hz / self.plan.frame_rate_hz - self.volts.shape[1]
        return {
            "sample_rate": self.drive.sample_rate_hz,
            "samples": self.volts.size,
            "samples_per_frame": self.volts.shape[1],
            "samples_short_of_frame": round(short, 6),
            "trigger_margin_us": round(short / self.drive.sample_rate_hz * 1e6, 3),
            "lowest_volts": float(self.volts.min()),
            "highest_volts": float(self.volts.max()),
            "peak_volts_per_ms": self.peak_volts_per_ms,
        }


def check_motion(plan: Plan, drive: Drive) -> None:
    """Refuse a plan whose moves the mirror has no time for, and say what to change."""
    _refuse(_Trajectory(plan, drive).faults())


def make_waveform(plan: Plan, drive: Drive) -> Waveform:
    """Sample one period of the plan, or refuse it with what to change."""
    playing_s = 1 / plan.frame_rate_hz - _TRIGGER_MARGIN_S
    per_frame = max(int(playing_s * drive.sample_rate_hz - 1e-6), 0)
    _refuse(_buffer_faults(plan, drive, per_frame))
    trajectory = _Trajectory(plan, drive)
    _refuse(trajectory.faults())
    starts = np.arange(len(plan.rows))[:, None] / plan.frame_rate_hz
    volts = trajectory.curve()(starts + np.arange(per_frame) / drive.sample_rate_hz)
    _refuse(_voltage_faults(drive, float(np.abs(volts).max())))
    return Waveform(
        plan,
        drive,
        volts,
        trajectory.line_times,
        trajectory.line_volts,
        trajectory.peak_speed / 1e3,
    )


class _Trajectory:
    """The command as alternating linear segments and cubic moves, in volts and seconds.

    Attributes:
        speed: The slope of every linear segment, in volts a second.
        times, volts: The spline's knots over one period: the start and end of each segment.
        move_time, move_volts: `(period, fields, moves)`, the duration and size of each move.
    """

    def __init__(self, plan: Plan, drive: Drive) -> None:
        self.plan, self.drive = plan, drive
        self.speed = plan.rows_per_line_period * plan.scanner.line_rate_hz * drive.volts_per_row
        self.line_times, self.line_volts = _lay_out_lines(plan, drive)
        period = len(plan.rows)
        times = self.line_times + np.arange(period)[:, None, None] / plan.frame_rate_hz
        lines_per_segment = plan.lines_per_frame if plan.mirror == "ramp" else 1
        # The output holds each sample until the next, so the last one of a move must come early.
        sample_s = 1 / drive.sample_rate_hz
        ends = [0, -1]
        times = times.reshape(period, -1, 2 * lines_per_segment)[..., ends]
        lead = np.zeros_like(times)
        lead[..., 0] = drive.settle_us * 1e-6 + sample_s
        # A frame's last sample comes up to two samples before the margin.
        before_first_line = self.line_times[0, 0, 0] + _TRIGGER_MARGIN_S + 2 * sample_s
        lead[:, 0, 0] = np.maximum(lead[:, 0, 0], before_first_line)
        times = (times - lead).reshape(-1, 2)
        volts = self.line_volts.reshape(-1, 2 * lines_per_segment)[:, ends]
        volts = volts - lead.reshape(-1, 2) * self.speed
        self.times = np.append(times, times[0, 0] + period / plan.frame_rate_hz)
        self.volts = np.append(volts, volts[0, 0])
        # A field's last move is the fly-to, or for the last field the flyback.
        self.move_time = np.diff(self.times)[1::2].reshape(period, plan.fields, -1)
        self.move_volts = np.diff(self.volts)[1::2].reshape(period, plan.fields, -1)

    def curve(self) -> Any:
        slopes = np.full(len(self.times), self.speed)
        return CubicHermiteSpline(self.times, self.volts, slopes, extrapolate="periodic")

    @property
    def peak_speed(self) -> float:
        """The top speed in volts a second. A cubic move is fastest at its ends or its middle."""
        middle = 1.5 * self.move_volts / self.move_time - 0.5 * self.speed
        return max(float(np.abs(middle).max()), abs(self.speed))

    def faults(self) -> list[str]:
        """Return a sentence for each limit that the trajectory breaks, with its cure."""
        plan, drive, scanner = self.plan, self.drive, self.plan.scanner
        fewest_hz = _FEWEST_SAMPLES_PER_LINE * scanner.line_rate_hz
        if drive.sample_rate_hz < fewest_hz:
            return [
                f"{drive.sample_rate_hz:g} samples a second are too few to place each line; raise "
                f"--sample-rate to at least {math.ceil(fewest_hz)}."
            ]
        limit = math.inf if drive.max_volts_per_ms is None else drive.max_volts_per_ms * 1e3
        if abs(self.speed) > limit:
            widest = plan.rows_per_line_period * limit / abs(self.speed)
            most = _rounded_down(plan.height / math.ceil(plan.height / widest))
            cure = f"lower --speedup to {most:g}, or zoom in" if most >= 1 else "zoom in"
            return [
                f"The ramp runs at {abs(self.speed) / 1e3:.3g} V/ms, over the limit of "
                f"{limit / 1e3:g}; {cure}."
            ]
        # The duration at which the middle of a move, as in `peak_speed`, just reaches the limit.
        shortest_move_s = (
            1.5 * np.abs(self.move_volts) / (limit + 0.5 * self.speed * np.sign(self.move_volts))
        )
        shortfall = np.maximum(shortest_move_s, 1e-9) - self.move_time
        faults = []
        if (short := shortfall[:, :, :-1].max(initial=0)) > 0:
            dead_us = (1 - scanner.fill) * 1e6 / scanner.line_rate_hz
            comb = "use --mirror ramp with --pattern comb, which has no steps"
            rate = ", or raise --sample-rate" if short < 1 / drive.sample_rate_hz else ""
            faults.append(
                f"A step of the staircase needs {dead_us + short * 1e6:.3g} µs to move and settle, "
                f"but lines are {dead_us:.3g} µs apart; {comb}{rate}."
            )
        fly_to_ms = scanner.flyback_ms if scanner.fly_to_ms is None else scanner.fly_to_ms
        for name, given_ms, moves in (
            ("fly-to", fly_to_ms, shortfall[:, :-1, -1]),
            ("flyback", scanner.flyback_ms, shortfall[:, -1, -1]),
        ):
            if (short := moves.max(initial=0)) > 0:
                now_s = scanner.whole_lines(given_ms) / scanner.line_rate_hz
                faults.append(
                    f"The {name} of {given_ms:g} ms is too short for the mirror to move and "
                    f"settle; raise --{name}-ms to {math.ceil((now_s + short) * 1e5) / 100:g}."
                )
        return faults


def _lay_out_lines(plan: Plan, drive: Drive) -> tuple[Array, Array]:
    """Return `Waveform.line_times_s` and `Waveform.line_volts`."""
    if len(drive.offset_volts) not in (1, plan.fields):
        raise NoraError(
            f"--offset-volts has {len(drive.offset_volts)} values for {plan.fields} fields; give "
            "one for all, or one for each."
        )
    ends = np.array([-0.5, 0.5])
    first_lines = np.cumsum([0, *plan.slots[:-1]])
    middles = (first_lines[:, None] + np.arange(plan.lines_per_frame) + 0.5).reshape(-1, 1)
    times = (middles + ends * plan.scanner.fill) / plan.scanner.line_rate_hz
    offsets = np.broadcast_to(drive.offset_volts, plan.fields)[:, None, None]
    rows = plan.rows[:, None, :, None] + ends * plan.tilt - (plan.height - 1) / 2
    volts = (rows * drive.volts_per_row + offsets).reshape(len(plan.rows), -1, 2)
    return np.broadcast_to(times, volts.shape), volts


def _buffer_faults(plan: Plan, drive: Drive, per_frame: int) -> list[str]:
    capacity = min(drive.max_samples or MAX_SAMPLES, MAX_SAMPLES)
    if per_frame * len(plan.rows) <= capacity:
        return []
    fitting = capacity // per_frame
    cure = f"give a --period of at most {fitting}"
    if fitting < plan.shortest_period:
        cure = f"lower --sample-rate until the shortest --period, {plan.shortest_period}, fits"
    return [
        f"The waveform has {per_frame * len(plan.rows):,} samples, over the limit of {capacity:,}; "
        f"{cure}."
    ]


def _voltage_faults(drive: Drive, peak: float) -> list[str]:
    if drive.max_volts is None or peak <= drive.max_volts:
        return []
    offset = max(map(abs, drive.offset_volts))
    cure = "bring --offset-volts nearer to 0"
    if offset < drive.max_volts:
        smaller = drive.volts_per_row * (drive.max_volts - offset) / (peak - offset)
        also = f", or {cure}" if offset else ""
        cure = f"zoom in until --volts-per-row is {_rounded_down(smaller):g}{also}"
    return [f"The waveform reaches {peak:.4g} V, over the limit of {drive.max_volts:g}; {cure}."]


def _rounded_down(value: float) -> float:
    """Round toward zero to three figures, so that advice stays on the safe side."""
    unit = 10.0 ** (math.floor(math.log10(abs(value))) - 2)
    return math.trunc(value / unit) * unit


def _refuse(faults: list[str]) -> None:
    if faults:
        raise NoraError(" ".join(faults))
