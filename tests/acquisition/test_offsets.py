import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from nora import NoraError
from nora.acquisition.offsets import measure_volts_per_row


def image(rows, columns=0.0, seed=0, frames=20):
    """Noisy frames of one tissue with the beam moved, under vignetting that does not move."""
    tissue = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(300, 200)), 2)
    y, x = np.indices((127, 96))
    light = np.exp(4 * ndimage.map_coordinates(tissue, [y + 80 + rows, x + 50 + columns]))
    light *= 3 * np.exp(-((y - 63) ** 2 + (x - 48) ** 2) / 5000)
    rng = np.random.default_rng(abs(round(10 * (rows + columns))))
    return rng.poisson(light, (frames, *light.shape)).astype(np.uint16)


@pytest.mark.parametrize("volts_per_row", [0.0123, -0.04])
def test_two_images_give_the_scale_and_its_sign(run_nora, tmp_path, volts_per_row):
    tifffile.imwrite(tmp_path / "a.tif", image(0))
    tifffile.imwrite(tmp_path / "b.tif", image(0.5 / volts_per_row, 0.6))
    arguments = "calibrate", tmp_path / "a.tif", "--shifted", tmp_path / "b.tif"
    found = json.loads(run_nora(*arguments, "--step-volts", 0.5, "--json").out)
    assert found["volts_per_row"] == pytest.approx(volts_per_row, rel=0.01)
    assert "--volts-per-row" in run_nora(*arguments, "--step-volts", 0.5).out
    assert run_nora(*arguments).status == 2


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (image(1), "only 1.0 rows"),
        (image(0, 20), "reaches the slow mirror"),
        (image(20, seed=1), "same tissue"),
        (0 * image(20), "same tissue"),
        (image(20)[:, :64], "shapes"),
    ],
)
def test_images_that_give_no_scale_are_refused(second, cause):
    with pytest.raises(NoraError, match=cause):
        measure_volts_per_row(image(0).mean(axis=0), second.mean(axis=0), 0.5)
