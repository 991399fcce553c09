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
    volts = make_waveform(plan, replace(DRIVE, offset_volts=(-1, 2), settle_us=5)).volts
    assert plan.tilt == pytest.approx(tilt)
    assert volts.shape == (20, (20 + 6 + 20 + 10) * 100)
    for first_line, offset in ((0, -1), (26, 2)):
        rows = (volts.reshape(20, -1, 100)[:, first_line : first_line + 20] - offset) / 0.01 + 99.5
        expected = plan.rows[:, :, None] + np.linspace(-tilt / 2, tilt / 2, 81)
        assert np.abs(rows[:, :, 10:91] - expected).max() < 0.002


@pytest.mark.parametrize("mirror", ["ramp", "staircase"])
def test_the_peak_speed_is_that_of_the_samples_played_in_a_loop(mirror):
    waveform = make_waveform(plan_for(mirror=mirror), DRIVE)
    steps = np.diff(waveform.volts.ravel(), append=waveform.volts[0, 0])
    assert np.abs(steps).max() * 1e3 == pytest.approx(waveform.peak_volts_per_ms, rel=0.01)


def test_the_ramp_is_reached_a_settling_time_before_the_first_line():
    volts = make_waveform(plan_for(), replace(DRIVE, settle_us=400)).volts.ravel()
    first_pixel = 3000 + 10
    slope = np.diff(volts[first_pixel - 400 : first_pixel + 100])
    assert slope == pytest.approx(0.01 * 200 / 21 / 100, rel=1e-2)


def test_frames_are_whole_and_end_before_the_next_trigger():
    waveform = make_waveform(plan_for(Scanner(15840, 1)), Drive(0.01, 200_000))
    assert waveform.volts.shape[1] == int(36 / 15840 * 200_000)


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
    assert make_waveform(plan_for(period=33), drive).volts.size == 99_000


def test_too_few_samples_are_refused():
    assert advice("--sample-rate", plan_for(), replace(DRIVE, sample_rate_hz=100)) == 40_000
