import numpy as np
import pytest
from scipy import ndimage

from nora.diagnostics.scan import prepare_and_check
from nora.preprocess.placement import OVERSAMPLING, upsampling_matrix
from nora.preprocess.placement.interpolation import RowInterpolator
from nora.preprocess.preparation import prepare_lines
from nora.preprocess.statistics.mean_image import fit_mean_image

FIXED = {"shape": (72, 96), "pattern": "fixed", "blur": 0.0, "frames": 200}


def wandering(frames, reach):
    walk = ndimage.gaussian_filter1d(np.random.default_rng(1).normal(size=(frames, 2)), 3, axis=0)
    return walk * reach / np.abs(walk).max(axis=0)


def test_interpolation_is_the_posterior_mean_that_a_dense_solve_gives():
    rng, height = np.random.default_rng(0), 20
    counts = np.zeros((OVERSAMPLING * height, 3), np.float32)
    counts[[7, 24, 25, 50, 69]] = rng.integers(2, 9, (5, 3))
    means = rng.normal(size=counts.shape).astype(np.float32)
    moments = np.array([counts * means, counts, counts * (means**2 + 0.5)])
    interpolator = RowInterpolator(moments, 5.0)
    bands = interpolator._prior
    prior = sum(np.diag(bands[lag, : height - lag], -lag) for lag in range(3))
    prior = prior + np.tril(prior, -1).T
    steps = np.diff(np.eye(height), axis=0)
    matern = np.linalg.matrix_power(3 / 25 * np.eye(height) + steps.T @ steps, 2)
    np.testing.assert_allclose(prior, matern * prior[0, 2], atol=1e-9)
    places = (np.arange(len(counts)) - OVERSAMPLING // 2) / OVERSAMPLING
    reading = np.maximum(1 - np.abs(places[:, None] - np.arange(height)), 0)
    rest = means - upsampling_matrix(height) @ interpolator.base
    for column, found in enumerate(interpolator.detail(*moments[:2]).T):
        weighted = reading.T * counts[:, column]
        expected = np.linalg.solve(weighted @ reading + prior, weighted @ rest[:, column])
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(("speedup", "blur"), [(2, 0.0), (6, 0.0), (6, 2.5)])
def test_the_mean_image_passes_through_every_scanned_row(phantom, speedup, blur):
    case = phantom(**FIXED | {"speedup": speedup, "blur": blur})
    prepared = prepare_lines(case.scan)
    sharp = fit_mean_image(prepared.lines, case.scan.blur, prepared.noise)
    seen = prepared.origin + prepared.unit * case.scan.blur.apply(sharp)[case.scan.rows[0]]
    true = case.expected.mean(axis=0)
    assert np.std(seen - true) < 0.07 * true.std()


def test_a_reference_in_any_units_fills_the_gaps(phantom):
    case = phantom(**FIXED)
    true = case.movie.mean(axis=0)
    errors = [
        np.std(prepare_lines(case.scan.replace(reference=image)).mean_image() - true) / true.std()
        for image in (None, 7 * true - 300)
    ]
    assert errors[0] > 0.4 and errors[1] < 0.1


@pytest.mark.parametrize("tilt", [0.0, 4.3])
@pytest.mark.parametrize("has_reference", [True, False])
def test_motion_across_the_gaps_is_tracked(phantom, tilt, has_reference):
    shifts = wandering(200, 4) + np.array([1.5, -2])
    case = phantom(**FIXED | {"speedup": 6 if has_reference else 4}, tilt=tilt, shifts=shifts)
    scan = case.scan.replace(reference=case.movie.mean(axis=0) if has_reference else None)
    prepared, faults = prepare_and_check(scan)
    errors = prepared.displacement.frames - shifts
    assert errors.std(axis=0).max() < 0.25 and not faults
    if has_reference:
        assert np.abs(errors.mean(axis=0)).max() < 0.15


def test_motion_along_the_rows_invents_none_across_them(phantom):
    shifts = wandering(200, 3) * [0, 1]
    found = prepare_lines(phantom(**FIXED, amplitude=6, shifts=shifts).scan).displacement.frames
    assert not found[:, 0].any() and np.std(found[:, 1] - shifts[:, 1]) < 0.15


def test_the_offset_of_backward_lines_is_found_on_the_reference(phantom):
    case = phantom(**FIXED, line_offset=2.6)
    prepared = prepare_lines(case.scan.replace(reference=case.movie.mean(axis=0)))
    assert prepared.displacement.line_offset == pytest.approx(2.6, abs=0.2)


def test_a_tilt_that_was_left_out_and_a_foreign_reference_are_named(phantom):
    case = phantom(**FIXED, tilt=4.3)
    image = case.movie.mean(axis=0)
    [fault] = prepare_and_check(case.scan.replace(tilt=0, reference=image))[1]
    assert fault.code == "wrong_fixed_tilt"
    assert fault.values["found"] == pytest.approx(4.3, abs=0.7)
    other = phantom(**FIXED, seed=5, cells=()).movie.mean(axis=0)
    prepared, [fault] = prepare_and_check(case.scan.replace(reference=other))
    assert fault.code == "wrong_reference" and prepared.lines.reference is None
