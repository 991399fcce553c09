import re
from dataclasses import replace

import numpy as np
import pytest

from nora import NoraError
from nora.acquisition.plan import make_plan
from nora.acquisition.timing import Scanner
from nora.acquisition.waveform import Drive, make_waveform

# Lines of 100 µs, of which 20 are dead, and 100 samples to a line.
SCANNER = Scanner(10_000, flyback_ms=1, fly_to_ms=0.6, dead_time_us=20)
DRIVE = Drive(volts_per_row=0.01, sample_rate_hz=1e6)


def plan_for(scanner=SCANNER, speedup=10, period=20, **settings):
    return make_plan(scanner, 200, speedup, 100, **{"mirror": "ramp", "period": period} | settings)


def as_played(waveform):
    """The board holds each frame's last sample until the next trigger."""
    whole = round(waveform.drive.sample_rate_hz / waveform.plan.frame_rate_hz)
    return np.pad(waveform.volts, [(0, 0), (0, whole - waveform.volts.shape[1])], mode="edge")


def advice(flag, plan, drive):
    with pytest.raises(NoraError) as refusal:
        make_waveform(plan, drive)
    return float(re.search(rf"{flag}\D*?(-?\d[\d.]*\d|\d)", str(refusal.value))[1])


@pytest.mark.parametrize(
    ("mirror", "pattern", "tilt"),
    [("ramp", "comb", 0.8 * 200 / 21), ("staircase", "comb", 0), ("staircase", "random", 0)],
)
def test_the_samples_put_each_line_on_its_row_with_its_tilt(mirror, pattern, tilt):
    plan = plan_for(mirror=mirror, pattern=pattern, fields=2)
    volts = as_played(make_waveform(plan, replace(DRIVE, offset_volts=(-1, 2), settle_us=5)))
    assert plan.tilt == pytest.approx(tilt)
    assert volts.shape == (20, (20 + 6 + 20 + 10) * 100)
    for first_line, offset in ((0, -1), (26, 2)):
        rows = (volts.reshape(20, -1, 100)[:, first_line : first_line + 20] - offset) / 0.01 + 99.5
        expected = plan.rows[:, :, None] + np.linspace(-tilt / 2, tilt / 2, 81)
        assert np.abs(rows[:, :, 10:91] - expected).max() < 0.002


@pytest.mark.parametrize("mirror", ["ramp", "staircase"])
def test_the_peak_speed_is_that_of_the_samples(mirror):
    waveform = make_waveform(plan_for(mirror=mirror), DRIVE)
    steps = np.diff(waveform.volts)
    assert np.abs(steps).max() * 1e3 == pytest.approx(waveform.peak_volts_per_ms, rel=0.01)


def test_the_ramp_is_reached_a_settling_time_before_the_first_line():
    volts = make_waveform(plan_for(), replace(DRIVE, settle_us=400)).volts
    first_pixel, speed = 10, 0.01 * 200 / 21 / 100
    times = np.r_[np.arange(volts.shape[1]) - 3000, np.arange(100)]
    settling = times >= first_pixel - 400
    slope = np.diff(np.r_[volts[0], volts[1, :100]][settling]) / np.diff(times[settling])
    assert slope == pytest.approx(speed, rel=1e-2)


@pytest.mark.parametrize("mirror", ["ramp", "staircase"])
@pytest.mark.parametrize("sample_rate", [158_400, 200_000, 1e6])
@pytest.mark.parametrize("line_rate", [10_000, 15_840, 24_038])
def test_frames_end_40_us_before_the_next_trigger_with_the_flyback_over(
    mirror, sample_rate, line_rate
):
    plan = plan_for(Scanner(line_rate, 1), mirror=mirror)
    waveform = make_waveform(plan, Drive(0.01, sample_rate))
    margin = 1 / plan.frame_rate_hz - waveform.volts.shape[1] / sample_rate
    assert 40e-6 <= margin <= 40.001e-6 + 1 / sample_rate
    assert waveform.summary()["trigger_margin_us"] == pytest.approx(margin * 1e6, abs=1e-3)
    at_trigger = np.roll(waveform.volts[:, 0], -1) - waveform.volts[:, -1]
    ramp = plan.rows_per_line_period * line_rate * 0.01
    assert at_trigger == pytest.approx(ramp * (margin + 1 / sample_rate), abs=1e-5)


def test_a_flyback_with_no_room_for_the_margin_is_refused():
    scanner = replace(SCANNER, flyback_ms=0)
    assert advice("--flyback-ms", plan_for(scanner, mirror="staircase"), DRIVE) > 0.03


def test_a_slow_galvo_is_told_to_ramp():
    slow = replace(DRIVE, settle_us=400)
    with pytest.raises(NoraError, match=r"needs 401 µs.*20 µs apart; use --mirror ramp"):
        make_waveform(plan_for(mirror="staircase"), slow)


@pytest.mark.parametrize("name", ["flyback", "fly_to"])
@pytest.mark.parametrize("volts_per_row", [0.01, -0.01])
def test_the_advised_time_is_enough_and_no_more(name, volts_per_row):
    drive = replace(DRIVE, volts_per_row=volts_per_row, settle_us=400, max_volts_per_ms=3)

    def plan_with(ms):
        times = {"flyback_ms": 5, "fly_to_ms": 5, f"{name}_ms": ms}
        return plan_for(replace(SCANNER, **times), fields=2)

    enough = advice(f"--{name.replace('_', '-')}-ms", plan_with(0.2), drive)
    assert make_waveform(plan_with(enough), drive).peak_volts_per_ms <= 3
    with pytest.raises(NoraError, match="too short"):
        make_waveform(plan_with(enough - 0.21), drive)


def test_the_advised_speedup_slows_the_ramp_enough():
    scanner, drive = replace(SCANNER, flyback_ms=10), replace(DRIVE, max_volts_per_ms=0.73)
    speedup = advice("--speedup", plan_for(scanner), drive)
    assert 7 < speedup <= 7.3
    assert make_waveform(plan_for(scanner, speedup), drive).peak_volts_per_ms <= 0.73


def test_the_advised_scale_fits_the_voltage():
    drive = replace(DRIVE, max_volts=1, offset_volts=(0.3,), settle_us=300)
    drive = replace(drive, volts_per_row=advice("--volts-per-row", plan_for(), drive))
    assert 0.98 < np.abs(make_waveform(plan_for(), drive).volts).max() <= 1


def test_the_advised_period_fits_the_buffer():
    drive = replace(DRIVE, max_samples=100_000)
    assert advice("--period", plan_for(period=None), drive) == 33
    assert make_waveform(plan_for(period=33), drive).volts.size == 33 * 2959


def test_too_few_samples_are_refused():
    assert advice("--sample-rate", plan_for(), replace(DRIVE, sample_rate_hz=100)) == 40_000
