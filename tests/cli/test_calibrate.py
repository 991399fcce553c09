import json

import numpy as np
import pytest
import tifffile

from nora.io.files.blur import read_blur


def save_beads(path, slow_px, fast_px, peak=2000):
    rows, columns = np.ogrid[:100, :100]
    light = sum(
        0.5 ** (4 * (((rows - row) / slow_px) ** 2 + ((columns - column) / fast_px) ** 2))
        for row, column in [(30.3, 25.1), (68.6, 70.8)]
    )
    counts = np.random.default_rng(0).poisson(peak * light + 20)
    tifffile.imwrite(path, np.minimum(counts, 4095).astype(np.uint16))
    return path


@pytest.fixture
def beads(tmp_path):
    """The paper's focus of 3.35 by 1.15 µm, at 0.25 µm a pixel."""
    return save_beads(tmp_path / "beads.tif", 13.4, 4.6)


def test_the_blur_is_relative_to_the_conventional_focus_in_the_scans_pixels(
    run_nora, beads, tmp_path
):
    conventional = save_beads(tmp_path / "round.tif", 8, 8)
    scales = "--pixel-size", 0.25, "--scan-pixel-size", 0.5, "--length-um", 5
    output = tmp_path / "blur.json"
    ran = run_nora("calibrate", beads, "--conventional", conventional, *scales, "-o", output)
    assert read_blur(output).fwhm_px == pytest.approx(np.sqrt(3.35**2 - 2**2) / 0.5, rel=0.02)
    stored = json.loads(output.read_text())
    assert (stored["slow_um"], stored["fast_um"]) == pytest.approx((3.35, 1.15), rel=0.02)
    assert stored["lens_ratio"] == pytest.approx(2.5, rel=0.02)
    assert f"--blur {stored['fwhm_px']:.2f}" in ran.out
    assert (tmp_path / "blur.png").read_bytes().startswith(b"\x89PNG")


def test_the_fast_axis_stands_in_for_a_missing_conventional_image(run_nora, beads):
    result = json.loads(run_nora("calibrate", beads, "--json").out)
    assert result["fwhm_px"] == pytest.approx(np.sqrt(13.4**2 - 4.6**2), rel=0.02)
    assert result["slow_um"] is None


def test_lenses_can_be_chosen_without_beads(run_nora):
    ran = run_nora("calibrate", "--length-um", 3.35, "--beam-mm", 16, "--focal-mm", 12.5)
    assert "8.79 : 1" in ran.out and "to 1.82 mm" in ran.out


def test_the_public_bead_stack_fits_near_its_half_maximum_widths(run_nora, shared):
    ran = run_nora("calibrate", shared / "formats/mat/PSF.mat", "--json")
    result = json.loads(ran.out)
    widths = result["slow_px"], result["fast_px"], result["axial_planes"]
    assert widths == pytest.approx((11.5, 11.5, 9.2), rel=0.15)
    assert result["fwhm_px"] < 1 and "round" in ran.err


@pytest.mark.parametrize(("peak", "cause"), [(0, "no beads"), (20000, "saturated")])
def test_a_useless_image_leaves_no_output(run_nora, tmp_path, peak, cause):
    image = save_beads(tmp_path / "beads.tif", 12, 4, peak)
    ran = run_nora("calibrate", image, "-o", tmp_path / "blur.json")
    assert ran.status == 2 and cause in ran.err
    assert list(tmp_path.iterdir()) == [image]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--length-um 3", "--pixel-size"),
        ("--scan-pixel-size 1", "--pixel-size"),
        ("--pixel-size 0", "pixel size"),
        ("--pixel-size 0.25 --bead-um 2", "smaller"),
        ("--length-um 3 --beam-mm 10", "--focal-mm"),
        ("-o blur.txt", ".json"),
    ],
)
def test_mistakes_name_their_cure(run_nora, beads, flags, cause):
    ran = run_nora("calibrate", beads, *flags.split())
    assert ran.status == 2 and cause in ran.err
