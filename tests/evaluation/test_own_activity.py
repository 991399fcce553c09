"""What the whole field shares, the sign of the indicator and flagged frames change no figure."""

import numpy as np
import pytest
from scipy import ndimage

import nora
from nora.core.movie import ArrayMovie
from nora.evaluation.subject import Subject
from nora.evaluation.verdicts.movie import judge

FRAME, COLUMN = np.ogrid[:300, :72]
AGE = np.maximum(FRAME - 150 - COLUMN / 4, 0)
WAVE = (4 * (1 - np.exp(-AGE / 2)) * np.exp(-AGE / 15))[:, None, :]
STEPS = np.repeat([1, 0.7, 1.3, 0.8, 1.1, 0.6], 50)[:, None, None]
CHANGES = {
    "wave": lambda movie: movie * (1 + WAVE),
    "gain_steps": lambda movie: movie * STEPS,
    "stray_light": lambda movie: movie + 100 * STEPS,
    "negative": lambda movie: 2 * movie.mean(axis=0) + 1000 - movie,
}


@pytest.fixture(scope="module")
def poor(tissue):
    """A movie that smears every transient, and its evaluation."""
    movie = ndimage.gaussian_filter1d(tissue.clean, 9, axis=0)
    return movie, nora.evaluate(movie, tissue.noisy)


@pytest.mark.parametrize("name", CHANGES)
def test_a_poor_movie_stays_poor(tissue, poor, name):
    movie, plain = poor
    changed = nora.evaluate(CHANGES[name](movie), CHANGES[name](tissue.noisy))
    assert plain.reference.shared is None
    assert judge(changed).level == judge(plain).level == "bad"
    assert len(changed.cell_ids) == len(plain.cell_ids) == 9
    for figure in ("trace_r", "transient_amplitude", "pair_error"):
        assert changed.figures[figure] == pytest.approx(plain.figures[figure], abs=0.05), figure


@pytest.mark.parametrize("name", CHANGES)
def test_a_faithful_movie_stays_trusted(tissue, name):
    evaluation = nora.evaluate(CHANGES[name](tissue.clean), CHANGES[name](tissue.noisy))
    assert judge(evaluation).level == "good"


def test_flagged_frames_and_a_column_of_nan_are_left_out(tissue):
    full = tissue.noisy.copy()
    full[100:104], full[:, :, 0] = 4095, np.nan
    record = {"flagged": {"lines": 40, "frames": [[100, 104]]}}
    subject = Subject(ArrayMovie(tissue.clean), record=record)
    figures = nora.evaluate(subject, full, profiles=tissue.masks).figures
    assert figures["trace_r"] > 0.98
    assert figures["missed_transients"] == 0
