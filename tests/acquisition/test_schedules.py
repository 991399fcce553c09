import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nora import NoraError, NoraWarning
from nora.acquisition.schedules import (
    comb_positions,
    comb_spacing,
    cycle_schedule,
    make_periodic_schedule,
    make_schedule,
    measure_coverage,
)
from nora.core.scan import tilt_offsets

seeds = st.integers(0, 2**32)
patterns = st.sampled_from(["comb", "random"])


@st.composite
def geometries(draw):
    height = draw(st.integers(1, 1100))
    whole = st.integers(1, min(height, 60))
    return height, draw(st.one_of(whole, st.floats(1, min(height, 60)), st.just(height)))


def assert_in_range_and_ascending(rows, height, speedup):
    assert abs(rows.shape[1] - height / speedup) <= 0.5 + 1e-9
    assert rows.min() >= 0 and rows.max() < height
    assert (np.diff(rows, axis=1) > 0).all()


@given(geometries(), patterns, seeds)
def test_rows_are_in_range_and_ascend(geometry, pattern, seed):
    height, speedup = geometry
    rows = make_schedule(height, 50, speedup, pattern, seed)
    assert_in_range_and_ascending(rows, height, speedup)


@given(geometries(), seeds, st.integers(0, 100))
def test_any_stretch_of_a_comb_covers_all_rows_evenly(geometry, seed, start):
    height, speedup = geometry
    spacing = height / make_schedule(height, 1, speedup).shape[1]
    rows = make_schedule(height, start + math.ceil(20 * spacing), speedup, seed=seed)[start:]
    coverage = measure_coverage(rows, height)
    assert np.abs(coverage.visits - rows.size / height).max() <= 3
    # By the three-gap theorem, golden offsets wait at most φ² times the mean.
    assert coverage.longest_wait_frames.max() <= 2.62 * spacing
    assert (np.abs(np.diff(rows, axis=1) - spacing) < 1).all()


@given(geometries(), patterns, seeds, st.integers(0, 40))
def test_a_period_visits_every_row_equally(geometry, pattern, seed, spare):
    height, speedup = geometry
    lines = make_schedule(height, 1, speedup).shape[1]
    rows = make_periodic_schedule(height, math.ceil(height / lines) + spare, speedup, pattern, seed)
    assert_in_range_and_ascending(rows, height, speedup)
    visits = np.bincount(rows.ravel(), minlength=height)
    assert visits.min() >= 1 and np.ptp(visits) <= 1


@given(geometries(), seeds)
def test_exact_positions_are_evenly_spaced_and_round_to_the_comb(geometry, seed):
    height, speedup = geometry
    positions = comb_positions(height, 20, speedup, seed)
    assert np.allclose(np.diff(positions, axis=1), height / positions.shape[1])
    assert np.abs(positions - make_schedule(height, 20, speedup, seed=seed)).max() <= 0.5 + 1e-9


@given(st.integers(100, 600), st.floats(2, 20), st.floats(0, 1), st.booleans(), seeds)
def test_a_zigzag_reaches_every_row_of_every_column(height, speedup, fill, periodic, seed):
    positions = comb_positions(height, 200, speedup, seed, periodic=periodic, zigzag=True)
    spacing = comb_spacing(height, positions.shape[1], zigzag=True)
    assert positions.min() >= -0.5 and positions.max() <= height - 0.5
    assert np.allclose(np.diff(positions, axis=1), spacing)
    inner = slice(math.ceil(2 * spacing), -math.ceil(2 * spacing))
    for offsets in tilt_offsets(positions.shape[1], 7, fill * spacing, bidirectional=True).T:
        visits = measure_coverage(positions + offsets, height).visits[inner]
        assert np.abs(visits - 200 / spacing).max() <= 5


@pytest.mark.parametrize("pattern", ["comb", "random"])
def test_the_seed_fixes_the_schedule(pattern):
    first, again, other = (make_schedule(64, 30, 8, pattern, seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0, 10, 1), "height"),
        ((64, 0, 8), "frames"),
        ((64, 10**9, 8), "frames"),
        ((64, 10, 0.5), "speedup"),
        ((64, 10, 65), "speedup"),
        ((64, 10, math.nan), "speedup"),
        ((64, 10, 8, "spiral"), "pattern"),
        ((64, 10, 8, "comb", -1), "seed"),
    ],
)
def test_impossible_settings_are_named(arguments, cause):
    with pytest.raises(NoraError, match=cause):
        make_schedule(*arguments)


@pytest.mark.parametrize("pattern", ["comb", "random"])
def test_a_period_that_misses_rows_is_refused(pattern):
    with pytest.raises(NoraError, match="at least 11"):
        make_periodic_schedule(512, 10, 10, pattern)


def test_coverage_counts_visits_and_waits():
    coverage = measure_coverage(np.array([[0.2], [1], [0], [-0.5], [0], [1.4]]), 3)
    assert coverage.visits.tolist() == [4, 2, 0]
    assert coverage.longest_wait_frames.tolist() == [2, 4, 7]


def test_a_period_is_cycled_and_a_long_schedule_is_cut():
    rows = np.array([[0], [1], [2]])
    assert cycle_schedule(rows, 7).ravel().tolist() == [0, 1, 2, 0, 1, 2, 0]
    with pytest.warns(NoraWarning, match="3 frames and the recording 2"):
        assert cycle_schedule(rows, 2).ravel().tolist() == [0, 1]


def test_a_schedule_a_little_short_is_not_taken_for_a_period():
    with pytest.raises(NoraError, match="99 frames, but the recording has 100"):
        cycle_schedule(np.zeros((99, 4)), 100)


@pytest.mark.parametrize("speedup", [1, 2, 4, 8, 16])
def test_fixed_rows_lie_in_the_middles_of_their_bands_in_every_frame(speedup):
    rows = make_schedule(64, 5, speedup, "fixed", seed=3)
    assert rows.tolist() == [list(range(speedup // 2, 64, speedup))] * 5
