from dataclasses import replace

import numpy as np
import pytest

from nora import Scan
from nora.preprocess.placement import CLIPPED, MISSING, PlacedLines, fine_rows, upsampling_matrix


def place(values, rows, **geometry):
    scan = Scan(values, rows, 20, **geometry)
    return scan, PlacedLines.from_scan(scan, *scan.load())


@pytest.mark.parametrize("tilt", [0, 5.5, -3])
def test_lines_read_the_rows_that_they_cross(tilt):
    rng = np.random.default_rng(0)
    scan, lines = place(rng.random((6, 3, 30)), rng.uniform(3, 16, (6, 3)), tilt=tilt)
    row_numbers = np.tile(fine_rows(20)[:, None], (1, 30))
    expected = (scan.rows[:, :, None] + scan.tilt_offsets()).reshape(-1, 30)
    np.testing.assert_allclose(lines.sample(row_numbers), expected, atol=0.1251)


def test_splat_is_the_adjoint_of_sample():
    rng = np.random.default_rng(0)
    _, lines = place(rng.random((6, 3, 30)), rng.uniform(0, 19, (6, 3)), tilt=7)
    image = rng.random((80, 30))
    assert np.vdot(lines.sample(image), lines.values) == pytest.approx(
        np.vdot(image, lines.splat()[0]), rel=1e-5
    )


@pytest.mark.parametrize("tilt", [0, 9])
def test_the_excess_is_zero_where_nothing_was_seen_also_in_place(tilt):
    rng = np.random.default_rng(0)
    _, lines = place(rng.random((6, 3, 30)), rng.uniform(0, 19, (6, 3)), tilt=tilt)
    lines = lines.with_faults(rng.random((18, 30)) < 0.1, MISSING)
    lines = lines.undo_shifts(rng.integers(-4, 5, (18, 2)).astype(float))
    mean, weight = rng.random((2, 80, 30))
    expected = (lines.values - lines.sample(mean)) * lines.sample(weight)
    np.testing.assert_array_equal(expected != 0, lines.seen())
    np.testing.assert_allclose(lines.excess(mean, weight), expected, atol=1e-6)
    np.testing.assert_allclose(lines.excess(mean, weight, lines.values), expected, atol=1e-6)


def test_moments_are_splats_of_the_used_lines():
    rng = np.random.default_rng(0)
    _, lines = place(rng.random((6, 3, 30)), rng.uniform(0, 19, (6, 3)), tilt=7)
    lines, used = lines.with_faults(rng.random((18, 30)) < 0.1, MISSING), rng.random(18) < 0.7
    some = lines.select(used)
    expected = [*some.splat(), some.with_values(some.values**2).splat()[0]]
    np.testing.assert_allclose(lines.moments(used), expected, rtol=1e-6)


def test_undoing_a_shift_moves_a_peak_back():
    def peak(centre):
        return 1 + np.exp(-((np.arange(40) - centre) ** 2) / 8)

    _, lines = place(peak(22.25)[None, None], [[9]])
    placed = lines.undo_shifts(np.array([[1.5, 2.25]]))
    np.testing.assert_allclose(placed.values[0], peak(20), atol=1e-3)
    assert placed.row[0] == 7.5
    assert placed.seen()[0].tolist() == [True] * 38 + [False] * 2


def test_faults_move_with_their_samples_and_count_nowhere():
    _, lines = place(np.full((2, 1, 8), 3), [[9], [4]])
    faults = np.array([[0, 0, 0, MISSING, 0, CLIPPED, 0, 0], [0] * 8], np.uint8)
    placed = replace(lines, faults=faults).undo_shifts(np.array([[0, 2.0], [0, 0]])).select([0])
    seen = [1, 0, 1, 0, 1, 1, 0, 0]
    assert placed.seen()[0].tolist() == placed.sample(np.ones((80, 8)))[0].tolist() == seen
    sums, counts = placed.splat(1)
    assert counts[9].tolist() == seen and sums.sum() == pytest.approx(12)
    assert placed.including_clipped().seen()[0].tolist() == [1, 0, 1, 1, 1, 1, 0, 0]


def test_upsampling_follows_a_smooth_wave():
    fine = upsampling_matrix(30) @ np.sin(np.arange(30) * 0.8)
    np.testing.assert_allclose(fine[20:-20], np.sin(fine_rows(30) * 0.8)[20:-20], atol=0.01)
