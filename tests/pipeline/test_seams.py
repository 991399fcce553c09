"""Nothing in the movie may show where one batch ends and the next begins."""

import numpy as np
import pytest
from scipy import ndimage

import nora
from nora.pipeline.batches import plan_batches

FRAMES, SIDE = 300, 48
BATCHES = {"batch_frames": 120, "overlap_frames": 30}  # blended over frames 90:120 and 180:210

both_methods = pytest.mark.parametrize(
    "make_method",
    [lambda: nora.Local(), lambda: nora.Nuclear(motion=True)],
    ids=["local", "nuclear"],
)
pytestmark = pytest.mark.filterwarnings("ignore::nora.NoraWarning")


@pytest.fixture(scope="module")
def tissue():
    texture = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((SIDE, SIDE)), 1.5)
    return 200 * np.exp(0.5 * texture / texture.std())


def record(movie):
    scan = nora.subsample(np.random.default_rng(1).poisson(movie), 4)
    fades = [batch.fade_in for batch in plan_batches(scan, **BATCHES)[1:]]
    assert fades == [range(90, 120), range(180, 210)]
    return scan


@both_methods
def test_a_bleaching_baseline_is_followed_without_a_step(tissue, make_method):
    ramp = np.linspace(1, 0.5, FRAMES)
    result = nora.reconstruct(record(ramp[:, None, None] * tissue), make_method(), **BATCHES)
    level = result.movie[:].mean(axis=(1, 2)) / tissue.mean()
    # Batches that each kept a constant baseline would swing by 0.15. The nuclear norm dims any
    # movie by a few percent, in batches or not, so a constant error is allowed.
    error = (level - ramp).reshape(-1, 15).mean(axis=1)
    assert np.ptp(error) < 0.015 and np.abs(error).max() < 0.04


@both_methods
def test_flashes_at_and_between_the_ends_of_an_overlap_stay_in_their_frames(tissue, make_method):
    flashes = [40, 90, 105, 119, 179, 210]
    gain = np.ones(FRAMES)
    gain[flashes] = 1.5
    result = nora.reconstruct(record(gain[:, None, None] * tissue), make_method(), **BATCHES)
    level = result.movie[:].mean(axis=(1, 2)) / tissue.mean()
    np.testing.assert_allclose(level / np.median(level), gain, atol=0.06)


@both_methods
def test_drifting_tissue_stays_in_one_place_and_its_shifts_run_on(tissue, make_method):
    drift = np.linspace(0, 1, FRAMES)[:, None] * [6.0, -4.5]
    movie = np.array([ndimage.shift(tissue, shift, mode="mirror") for shift in drift])
    result = nora.reconstruct(record(movie), make_method(), **BATCHES)
    error = result.shifts - drift
    offset = np.median(error, axis=0)
    assert np.abs(error - offset).max() < 0.5
    inner = np.s_[10:-10, 10:-10]
    still = ndimage.shift(tissue, -offset, mode="mirror")[inner].ravel()
    for frames in np.split(result.movie[:], 10):
        assert np.corrcoef(frames.mean(axis=0)[inner].ravel(), still)[0, 1] > 0.97
