import numpy as np
import pytest
import tifffile
from scipy import ndimage

import nora

SCAN = ["two.tif", "--schedule", "rows.csv", "--height", 40, "-o", "movie.tif"]
PATH = np.rint(3 * np.sin(np.arange(120)[:, None] / [5, 7]))


@pytest.fixture
def texture(tmp_path, monkeypatch):
    """Moving tissue, which is faint and has a dark start in channel 0, and bright in channel 1."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    image = np.exp(1.5 * ndimage.gaussian_filter(rng.normal(size=(40, 40)), 1.2))
    scan = nora.subsample([ndimage.shift(image, by, order=0, mode="wrap") for by in PATH], 4)
    lines = rng.poisson(scan.lines[:][:, None] * np.array([2, 100])[:, None, None])
    lines[:5, 0] = 0
    tifffile.imwrite("two.tif", lines.astype("u2"), imagej=True, metadata={"axes": "TCYX"})
    np.savetxt("rows.csv", scan.rows, "%d", ",")
    return image


@pytest.mark.parametrize("batches", [[], ["--batch-frames", 80, "--overlap-frames", 20]])
def test_two_channels_share_the_motion_of_the_structural_one(run_nora, texture, batches):
    channels = ["--channel", 0, "--second-channel", 1, "--motion-channel", 1]
    done = run_nora("reconstruct", *SCAN, *channels, "--shifts", "shifts.csv", *batches)
    assert done.status == 0 and "Flagged: 50 lines that show no tissue, in 5 frames" in done.err
    first, second = (
        np.loadtxt(f"shifts{tag}.csv", delimiter=",", skiprows=1) for tag in ("", "_channel1")
    )
    np.testing.assert_array_equal(first, second)
    assert (first[:, 1:] - PATH).std(axis=0).max() < 0.25
    for name, gain in [("movie.tif", 2), ("movie_channel1.tif", 100)]:
        assert tifffile.imread(name)[5:].mean() == pytest.approx(gain * texture.mean(), rel=0.05)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--second-channel", 1], "--channel"),
        (["--channel", 1, "--second-channel", 1], "beside the first"),
        (["--channel", 0, "--motion-channel", 2], "channel 2"),
    ],
)
def test_channels_that_make_no_pair_are_refused(run_nora, texture, flags, cause):
    done = run_nora("reconstruct", *SCAN, *flags)
    assert done.status == 2 and cause in done.err
