import numpy as np
import pytest
import tifffile

from nora import NoraError, NoraWarning
from nora.acquisition.beads import measure_psf
from nora.acquisition.optics import check_orientation

PLACES = [(row, column) for row in (22, 64, 106) for column in (22, 64, 106)]


def glow(slow=12, fast=4, peak=100, places=PLACES, axial=None, turn_deg=0, seed=0):
    """Return the expected photons of Gaussian beads, as `(planes, 128, 128)`."""
    rng = np.random.default_rng(seed)
    planes, rows, columns = np.ogrid[: 30 if axial else 1, :128, :128]
    cos, sin = np.cos(np.radians(turn_deg)), np.sin(np.radians(turn_deg))
    light = 0.0
    for row, column in places + rng.uniform(-0.5, 0.5, (len(places), 2)):
        down, across = rows - row, columns - column
        far = ((cos * down + sin * across) / slow) ** 2 + ((cos * across - sin * down) / fast) ** 2
        far = far + (((planes - rng.uniform(8, 22)) / axial) ** 2 if axial else planes)
        light = light + peak * rng.uniform(0.7, 1) * 0.5 ** (4 * far)
    return light


def detect(light, background=2.0, read_noise=1.0, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(light + background) + rng.normal(-50, read_noise, light.shape)


@pytest.mark.filterwarnings("ignore:.*under 2 pixels")
@pytest.mark.parametrize(
    ("slow", "fast", "peak", "places"),
    [
        (12, 4, 40, PLACES),
        (3.35, 1.15, 300, PLACES),
        (3, 3, 100, PLACES),
        (40, 14, 40, [(60, 70)]),
    ],
)
def test_widths_come_back_within_five_percent(slow, fast, peak, places):
    psf = measure_psf(detect(glow(slow, fast, peak, places)))
    assert (psf.slow_px, psf.fast_px) == pytest.approx((slow, fast), rel=0.05)
    assert len(psf.beads) == len(places) and psf.axial_planes is None


def test_a_stack_gives_the_axial_width():
    psf = measure_psf(detect(glow(peak=60, axial=7)))
    assert (psf.slow_px, psf.fast_px, psf.axial_planes) == pytest.approx((12, 4, 7), rel=0.05)


def test_repeated_frames_of_a_few_photons_are_averaged():
    psf = measure_psf(detect(glow(peak=2).repeat(40, axis=0), background=0.05, read_noise=0))
    assert (psf.slow_px, psf.fast_px) == pytest.approx((12, 4), rel=0.05)
    assert psf.axial_planes is None


def test_clumps_edges_and_hot_pixels_do_not_count():
    image = detect(glow(places=[*PLACES, (72, 64), (1, 43)]))
    image[0, [43, 85], [43, 85]] = 5000, 4000
    psf = measure_psf(image)
    assert psf.reasons == {"at the edge": 1, "of an odd size": 1}
    assert (psf.slow_px, psf.fast_px) == pytest.approx((12, 4), rel=0.05)


@pytest.mark.parametrize(
    "light", [glow(peak=450), glow(peak=1e5), glow(3.35, 1.15, 900), glow(peak=900, axial=7)]
)
def test_saturated_beads_are_refused(light):
    with pytest.raises(NoraError, match=r"saturated.*lower the laser power"):
        measure_psf(np.minimum(detect(light), 200))


def test_one_saturated_bead_is_left_out():
    image = np.minimum(detect(glow() + glow(peak=900, places=[(43, 43)])), 200)
    with pytest.warns(NoraWarning, match="Left out 1"):
        assert measure_psf(image).slow_px == pytest.approx(12, rel=0.05)


def test_identical_noiseless_beads_are_not_taken_for_saturated():
    places = np.arange(30) - 14.5
    bead = 0.5 ** (4 * ((places[:, None] / 6) ** 2 + (places / 3) ** 2))
    assert measure_psf(np.tile(bead, (2, 2))).slow_px == pytest.approx(6, rel=0.001)


DARK = np.zeros((1, 64, 64))


@pytest.mark.parametrize(
    "image",
    [
        DARK,
        np.ones((2, 2)),
        detect(DARK),
        detect(DARK, background=0.01, read_noise=0),
        detect(DARK + 3 * np.arange(64)),
        detect(DARK) + 4000 * (np.random.default_rng(1).random(DARK.shape) < 0.002),
    ],
    ids=["dark", "tiny", "noise", "stray photons", "gradient", "hot pixels"],
)
def test_an_image_without_beads_is_refused(image):
    with pytest.raises(NoraError, match="no beads"):
        measure_psf(image)


def test_tissue_is_not_taken_for_beads(shared):
    with pytest.raises(NoraError, match="no beads"):
        measure_psf(tifffile.imread(shared / "bench/cortex/full.tif").mean(axis=0))


def test_turned_lenses_are_noticed():
    with pytest.warns(NoraWarning, match="15° off"):
        check_orientation(measure_psf(detect(glow(peak=400, turn_deg=15))))
    with pytest.raises(NoraError, match="by 90°"):
        check_orientation(measure_psf(detect(glow(4, 12))))
