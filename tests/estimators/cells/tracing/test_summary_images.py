import h5py
import numpy as np
import pytest
from scipy import io as scipy_io
from scipy import ndimage

import nora
from nora.core.records.cells import IMAGES
from nora.estimators.cells.tracing.samples import Samples
from nora.estimators.cells.tracing.summary_images import join_summaries, summarise_batch

SIDE, FRAMES = 64, 1600
Y, X = np.indices((SIDE, SIDE))
FROM_CELL = np.hypot(Y - 20, X - 44)
SCHEDULES = {
    "every": np.tile(np.arange(SIDE), (FRAMES, 1)),
    "comb": np.arange(0, SIDE, 8) + (3 * np.arange(FRAMES) % 8)[:, None],
    "fixed": np.tile(np.arange(2, SIDE, 4), (FRAMES, 1)),
}


def images_of(movie, rows, slope=0.0, unit=1.0, seen=True):
    frame, row = np.repeat(np.arange(FRAMES), rows.shape[1]), rows.ravel().astype(float)
    slopes = slope * (-1.0) ** np.arange(len(row))
    paths = np.rint(row[:, None] + slopes[:, None] * (X[0] - (SIDE - 1) / 2)).clip(0, SIDE - 1)
    weights = np.tile(seen * np.linspace(0.5, 2, SIDE, dtype="f4"), (len(row), 1))
    values = (movie[frame[:, None], paths.astype(int), X[0]] * weights).astype("f4")
    samples = Samples(values, weights, frame, row, slopes, FRAMES, (SIDE, SIDE))
    return join_summaries([summarise_batch(samples, 12, 64, unit)]).values()


@pytest.fixture(scope="module")
def noise():
    return np.random.default_rng(0).standard_normal((FRAMES, SIDE, SIDE), np.float32)


@pytest.mark.parametrize(
    ("schedule", "slope"), [("every", 0), ("comb", 0), ("comb", 0.125), ("fixed", 0)]
)
def test_a_cell_stands_out_in_place_from_neuropil_and_bleed_through(noise, schedule, slope):
    trace = 3.0 * (np.arange(FRAMES) % 400 < 40)
    neuropil = 2 * np.sin(np.arange(FRAMES) / 30)[:, None, None]
    movie = noise + 0.3 * np.roll(noise, 1, 2) + neuropil + trace[:, None, None] * (FROM_CELL <= 6)
    correlation, maximum = images_of(movie, SCHEDULES[schedule], slope, unit=10)
    far = (FROM_CELL > 24) & (X > 3) & (X < SIDE - 4)
    assert correlation[FROM_CELL < 4].min() > max(0.6, correlation[far].max())
    assert abs(correlation[far].mean()) < 0.1
    # The rise above the mean is 27, of which the neuropil's estimate takes about a tenth.
    assert maximum[FROM_CELL < 3].mean() == pytest.approx(27, rel=0.2)
    assert maximum[far].max() < 0.75 * maximum[20, 44]
    assert ndimage.center_of_mass(maximum > 0.7 * maximum[20, 44]) == pytest.approx((20, 44), abs=1)


def test_the_correlation_is_the_signals_share_of_the_variance(noise):
    # A bin has 16 frames, a side 2 pixels, and rows weigh 1/e less each.
    kept = np.exp(-1)
    noise_variance = (1 + kept**2) / (1 - kept**2) / ((1 + kept) / (1 - kept)) ** 2 / 32
    trace = np.sqrt(noise_variance) * np.repeat((-1.0) ** np.arange(FRAMES // 16), 16)
    bands = np.where(Y // 8 % 2, 1, -1)
    correlation, _ = images_of(noise + trace[:, None, None] * bands, SCHEDULES["every"])
    weights = kept ** np.abs(Y - X)
    signal = ndimage.gaussian_filter1d((weights @ bands[:, 0] / weights.sum(axis=1)) ** 2, 1)[27]
    assert correlation[19:45:8, 8:-8].mean() == pytest.approx(signal / (1 + signal), abs=0.03)


def test_pixels_that_no_line_saw_stay_finite_and_dark(noise):
    correlation, maximum = images_of(noise, SCHEDULES["every"][:, :20], seen=X[0] < 40)
    assert np.isfinite(correlation).all()
    assert maximum[40:].max() < 0.3 * maximum[:20, :40].mean()
    assert join_summaries([{}, {}]) == {}


@pytest.fixture(scope="module")
def cells(tissue):
    """One cell of nine is given, and the frames come in stored batches."""
    scan = nora.subsample(tissue.noisy, 4).replace(frame_rate_hz=20)
    return nora.find_cells(scan, tissue.masks[:1], motion=False, batch_frames=150)


def test_the_images_show_the_cells_that_were_not_given(cells, tissue):
    outside = ~ndimage.binary_dilation(tissue.masks.any(axis=0), iterations=3)
    for name in IMAGES:
        image = getattr(cells, name)
        assert min(np.median(image[mask]) for mask in tissue.masks) > np.quantile(
            image[outside], 0.99
        )
    assert 5 < np.median(cells.max_image[tissue.masks.any(axis=0)]) < tissue.traces.max()


def test_the_images_reach_every_format_and_may_be_absent(cells, tmp_path):
    for name in ("cells.h5", "cells.mat", "suite2p"):
        cells.save(tmp_path / name)
    stored, matlab = (
        nora.open_cells(tmp_path / "cells.h5"),
        scipy_io.loadmat(tmp_path / "cells.mat"),
    )
    ops = np.load(tmp_path / "suite2p/plane0/ops.npy", allow_pickle=True).item()
    for name, key in zip(IMAGES, ("Vcorr", "max_proj"), strict=True):
        for image in (getattr(stored, name), matlab[name], ops[key]):
            np.testing.assert_array_equal(image, getattr(cells, name))

    with h5py.File(tmp_path / "cells.h5", "r+") as file:
        del file["correlation_image"], file["max_image"]
    older = nora.open_cells(tmp_path / "cells.h5")
    assert older.correlation_image is older.max_image is None
    older.save(tmp_path / "older")
    ops = np.load(tmp_path / "older/plane0/ops.npy", allow_pickle=True).item()
    assert ops["Vcorr"].any() and "max_proj" not in ops


def test_the_images_reach_nwb(cells, tmp_path):
    pytest.importorskip("pynwb")
    cells.save(tmp_path / "cells.nwb")
    with h5py.File(tmp_path / "cells.nwb") as file:
        images = file["processing/ophys/SegmentationImages"]
        np.testing.assert_array_equal(images["correlation"][()].T, cells.correlation_image)
        np.testing.assert_array_equal(images["max"][()].T, cells.max_image)
