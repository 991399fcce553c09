from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import nora
from nora.acquisition.schedules import comb_positions, make_schedule
from nora.core.blur import Blur
from nora.core.movie import ArrayMovie
from nora.core.scan import tilt_offsets
from nora.diagnostics.light import check_light, light_range
from nora.diagnostics.lines import check_lines
from nora.diagnostics.lines.blur import measure_blur, slow_width
from nora.diagnostics.rules import sentence
from nora.preprocess.noise import NoiseModel
from nora.preprocess.placement import PlacedLines
from nora.preprocess.statistics.mean_image import fit_mean_image

SIDE, FRAMES = 96, 200


def texture(seed):
    rng = np.random.default_rng(seed)
    layers = (
        size * ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), size) for size in (1, 3)
    )
    return 10 + 3 * sum(layers)


def scan_of(images, rows=None, blur=0.0, tilt=0.0, noise=1.0):
    """Lines through images that take turns, read by SciPy's interpolation."""
    rows = make_schedule(SIDE, FRAMES, 8, "comb", 0) if rows is None else rows
    down = rows[:, :, None] + tilt_offsets(rows.shape[1], SIDE, tilt, True)
    across = np.broadcast_to(np.arange(SIDE), down.shape)
    lines = np.random.default_rng(1).normal(0, noise, down.shape)
    for turn, image in enumerate(images):
        place = [axis[turn :: len(images)] for axis in (down, across)]
        blurred = Blur(blur).apply(image)
        lines[turn :: len(images)] += ndimage.map_coordinates(blurred, place, mode="nearest")
    return nora.Scan(lines, rows, SIDE, blur, tilt=tilt)


def placed(scan):
    return PlacedLines.from_scan(scan, *scan.load())


@pytest.mark.parametrize("blur", [0, 3.2, 6])
def test_the_blur_is_measured_and_a_right_one_is_kept(blur):
    scan = scan_of([texture(0)], blur=blur)
    assert measure_blur(placed(scan)) == pytest.approx(blur, abs=0.9)
    assert check_lines(placed(scan), scan.blur) == (scan.blur, [])


@pytest.mark.parametrize("stated", [Blur(32), Blur(12), Blur(3 * Blur(16).kernel)])
def test_a_blur_far_too_wide_is_named_and_replaced(stated):
    blur, [fault] = check_lines(placed(scan_of([texture(0)], blur=3.2)), stated)
    assert "do not bear out a blur" in sentence(fault)
    assert slow_width(blur) == pytest.approx(3.2, abs=0.5)
    assert blur.kernel.sum() == pytest.approx(stated.kernel.sum())


def test_a_kernel_is_as_wide_as_what_it_adds_to_the_slow_axis():
    kernel = np.outer(Blur(5).kernel, Blur(3).kernel)
    assert slow_width(Blur(kernel)) == pytest.approx(4, abs=0.05)


def test_the_mean_image_stays_bounded_under_any_blur():
    image = texture(0)
    lines = placed(scan_of([image], blur=3.2, noise=0.1))
    assert fit_mean_image(lines, Blur(32), NoiseModel(0, 0.01)).std() < 6 * image.std()


@pytest.mark.parametrize("fields", [2, 3, 4, 6])
def test_fields_that_take_turns_are_counted(fields):
    rows = make_schedule(SIDE, 300 // fields, 8, "comb", 0).repeat(fields, axis=0)
    scan = scan_of([texture(seed) for seed in range(fields)], rows)
    [fault] = check_lines(placed(scan), scan.blur)[1]
    assert f"--fields {fields}." in sentence(fault)
    assert check_lines(placed(scan_of([texture(0)], rows)), scan.blur)[1] == []


@pytest.mark.parametrize("stated", [0, 3, -6, 12])
def test_a_wrong_tilt_is_named_with_the_right_one(stated):
    scan = scan_of([texture(0)], comb_positions(SIDE, FRAMES, 8, 0, zigzag=True), 3.2, tilt=6)
    assert check_lines(placed(scan), scan.blur)[1] == []
    [fault] = check_lines(placed(scan.replace(tilt=stated)), scan.blur)[1]
    assert fault.values["found"] == pytest.approx(6, abs=0.5)


@pytest.mark.parametrize("seed", range(3))
def test_noise_alone_raises_no_warning(seed):
    lines = placed(scan_of([texture(0)], make_schedule(SIDE, FRAMES, 8, "random", seed)))
    noise = np.random.default_rng(seed).normal(size=lines.values.shape).astype("f4")
    assert check_lines(replace(lines, values=noise), Blur(10))[1] == []


def test_a_movie_far_darker_than_any_line_is_impossible():
    image = texture(0)
    scan = scan_of([image], blur=3.2)

    def faults(frame):
        movie = ArrayMovie(np.broadcast_to(frame, scan.movie_shape))
        return check_light(movie, light_range(*scan.load()), scan.blur)

    assert faults(image) == []
    assert "no light could give" in sentence(*faults(10 + 8 * (image - 10)))
