import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nora
from nora.core.model.blend import Blend, Selection
from nora.core.movie import ArrayMovie
from nora.estimators.method import training_batches
from nora.pipeline.batches import plan_batches, plan_stretches
from nora.pipeline.settings import RunSettings


def blank_scan(frames, side=8, lines=1):
    shape = (frames, lines, side)
    return nora.Scan(np.broadcast_to(1.0, shape), np.full(shape[:2], side - 1), side)


@st.composite
def layouts(draw):
    longest = draw(st.integers(16, 60))
    return draw(st.integers(8, 300)), longest, draw(st.integers(0, longest // 2))


@given(layouts())
def test_every_frame_is_shared_out_exactly_among_batches_that_saw_it(layout):
    frames, longest, overlap = layout
    batches = plan_batches(blank_scan(frames), longest, overlap)
    weights = np.array([batch.weights(range(frames)) for batch in batches])
    np.testing.assert_allclose(weights.sum(axis=0), 1)
    assert weights.min() >= 0
    for batch, share in zip(batches, weights, strict=True):
        assert 8 <= len(batch.frames) <= longest
        assert set(np.flatnonzero(share)) <= set(batch.frames) <= set(range(frames))


@given(layouts(), st.data())
def test_shares_add_up_to_the_binned_range_of_the_movie(layout, data):
    frames, longest, overlap = layout
    start = data.draw(st.integers(0, frames - 1))
    stop, size = data.draw(st.integers(start + 1, frames)), data.draw(st.integers(1, 70))
    movie = np.random.default_rng(0).random((frames, 2, 3))
    selection = Selection(range(start, stop), size)
    batches = plan_batches(blank_scan(frames), longest, overlap)
    blend = Blend([(batch, ArrayMovie(movie[batch.frames])) for batch in batches], selection)
    expected = [movie[at : min(at + size, stop)].mean(axis=0) for at in range(start, stop, size)]
    np.testing.assert_allclose(blend[:], expected, rtol=1e-5)
    np.testing.assert_allclose(blend[len(blend) // 2], expected[len(blend) // 2], rtol=1e-5)


def test_the_papers_batches_are_plain_runs_of_500():
    batches = plan_batches(blank_scan(1200), 500, 0)
    assert [batch.frames for batch in batches] == [range(500), range(500, 1000), range(700, 1200)]
    shares = [batch.share_of(range(1200)) for batch in batches]
    assert shares == [range(500), range(500, 1000), range(1000, 1200)]


@pytest.mark.parametrize(("side", "longest"), [(400, 1000), (512, 610), (64, 4000), (2048, 200)])
def test_the_default_batch_is_as_long_as_the_budget_allows(side, longest):
    for frames, batches in ((longest, 1), (longest + 1, 2)):
        scan = blank_scan(frames, side, side // 10)
        assert len(RunSettings().plan(scan, nora.Local()).batches) == batches


def test_the_nuclear_methods_default_batch_is_short_and_epsilon_warns_of_it():
    scan = blank_scan(3000, 40, 4)
    assert len(RunSettings().plan(scan, nora.Local()).batches) == 1
    with warnings.catch_warnings(), pytest.raises(nora.NoraWarning, match="each batch of 680"):
        warnings.simplefilter("error")
        nora.reconstruct(scan, nora.Nuclear(epsilon=5))
    assert len(RunSettings(batch_frames=3000).plan(scan, nora.Nuclear(epsilon=5)).batches) == 1


@pytest.mark.parametrize(
    ("rate", "stretches", "training"), [(30, 22, 2), (300, 3, 16), (None, 12, 4)]
)
def test_stretches_last_minutes_and_learn_from_enough_seconds(rate, stretches, training):
    scan = blank_scan(200_000, 400, 40).replace(frame_rate_hz=rate)
    batches = plan_batches(scan, 1000, 0)
    planned = plan_stretches(scan, batches)
    assert [batch for stretch in planned for batch in stretch] == batches
    chosen = training_batches(scan, planned[0]).batches
    assert (len(planned), len(set(chosen))) == (stretches, training)
    assert chosen[0] in planned[0][: len(planned[0]) // 2] and chosen[-1] in planned[0][-3:]
