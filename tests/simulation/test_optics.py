import numpy as np
import pytest

from nora.simulation import optics
from nora.simulation.projection import Projector
from nora.simulation.scanning import BeamPath, ScannedPhotons
from nora.simulation.settings import OpticsSettings
from nora.simulation.tissue.geometry import MARGIN_UM, Block, PointCloud

NO_SHADOW = np.ones((4, 4), np.float32)


def photons_at(psf, points, block, y_um, x_um, z_um, pixel_um):
    """Scan one pixel at each place, with the tissue sunk by `z_um`."""
    y_um, x_um, z_um = np.broadcast_arrays(y_um, x_um, z_um)
    projector = Projector(block, points, 1, pixel_um)
    rows, columns = ((at[:, None] - MARGIN_UM) / pixel_um - 0.5 for at in (y_um, x_um))
    focus = {shift: projector.focus_view(psf, NO_SHADOW, shift) for shift in np.unique(z_um)}
    halos = projector.halo_views(psf, NO_SHADOW)
    path = BeamPath(rows, columns, np.zeros((1, 1)), z_um)
    activity = np.ones((len(rows), 1), np.float32)
    return ScannedPhotons(focus, halos, activity, path, 30, pixel_um)[:, 0, 0]


def full_width(places, profile):
    peak = profile.argmax()
    half = profile[peak] / 2
    return np.interp(-half, -profile[peak:], places[peak:]) - np.interp(
        half, profile[:peak], places[:peak]
    )


@pytest.mark.parametrize(
    ("make", "widths"),
    [(optics.oblong_psf, (3.35, 1.15, 6.99)), (optics.conventional_psf, (0.8, 0.8, 4.5))],
)
def test_the_image_of_a_bead_has_the_widths_of_the_psf(make, widths):
    bead = PointCloud.join(
        [PointCloud(np.array([[20.25, 20.25, 0]]), np.array([0]), np.array([1.0]))]
    )
    for axis, width in enumerate(widths):
        steps = np.linspace(-width, width, 41)
        place = [20.25, 20.25, 0.0]
        place[axis] = place[axis] + steps
        profile = photons_at(make(OpticsSettings()), bead, Block(40, 30), *place, pixel_um=0.02)
        # The halo under the focus widens it a little.
        assert full_width(steps, profile) == pytest.approx(width, rel=0.05)


@pytest.mark.parametrize("make", [optics.oblong_psf, optics.conventional_psf])
def test_uniform_dye_gives_the_two_photon_yield(make):
    block = Block(48, 40)
    lateral, axial = np.arange(96) * 0.5 + 0.25, np.arange(40) - 19.5
    voxels = np.stack(np.meshgrid(lateral, lateral, axial), axis=-1).reshape(-1, 3)
    dye = PointCloud.join(
        [PointCloud(voxels, np.zeros(len(voxels), int), np.full(len(voxels), 0.25))]
    )
    settings = OpticsSettings(power_mw=40, dwell_us=2, depth_um=100, scattering_length_um=160)
    psf = make(settings)
    places = np.linspace(18, 30, 20)
    photons = photons_at(psf, dye, block, places, places[::-1], 0.0, pixel_um=1)
    in_focus = 7.19e7 * 2e-6 * np.exp(-2 * 100 / 160)  # NAOMi's rate at 40 mW
    assert photons.mean() == pytest.approx(in_focus / psf.focus.share, rel=0.02)


def test_both_psfs_have_the_same_halo():
    oblong, plain = optics.oblong_psf(OpticsSettings()), optics.conventional_psf(OpticsSettings())
    assert [lobe.share for lobe in oblong.halos] == [lobe.share for lobe in plain.halos]
    assert 0.4 < sum(lobe.share for lobe in oblong.halos) < 0.7
    assert oblong.focus.share + sum(lobe.share for lobe in oblong.halos) == pytest.approx(1)


def test_at_equal_power_the_signal_is_the_integral_of_squared_intensity():
    def signal(slow, fast, axial):
        at = np.linspace(-30, 30, 3001)
        # Intensity is wider by √2 than its square, whose FWHM is given.
        y, x, z = (0.5 ** (2 * (at / width) ** 2) for width in (slow, fast, axial))
        return np.square(y / y.sum()).sum() * np.square(x / x.sum()).sum() * np.square(z).sum()

    settings = OpticsSettings(equal="power")
    ratio = optics.oblong_psf(settings).photons / optics.conventional_psf(settings).photons
    assert ratio == pytest.approx(signal(3.35, 1.15, 6.99) / signal(0.8, 0.8, 4.5), rel=1e-6)


def test_the_blur_is_in_pixels_and_gains_a_second_axis_when_that_matters():
    assert optics.blur_between(OpticsSettings(), 2.0).fwhm_px == pytest.approx(1.6265, abs=1e-4)
    kernel = optics.blur_between(OpticsSettings(psf_fast_um=2.0), 0.5).kernel
    along = np.arange(kernel.shape[1]) - kernel.shape[1] // 2
    variance_um2 = 0.5**2 * (kernel * along**2).sum()
    assert variance_um2 == pytest.approx((2.0**2 - 0.8**2) / (8 * np.log(2)), rel=0.01)
