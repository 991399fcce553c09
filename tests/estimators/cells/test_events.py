import numpy as np
from scipy import signal

from nora.estimators.cells.tracing.events import find_events, least_event

FRAMES = 200


def events_of(innovations, decay, others=0):
    innovations = np.array(innovations, float)
    fast = signal.lfilter([1], [1, -np.exp(-1 / decay)], innovations).astype("f4")
    others = np.array(np.broadcast_to(others, (1, *fast.shape)), "f4")
    ones = np.ones(len(fast))
    least = least_event(0.1 * ones, 0 * ones, None, decay * ones)
    return find_events(fast, np.full_like(fast, 0.1), others, decay * ones, least)


def test_clear_rises_keep_their_frames_and_sizes_up_to_the_ends():
    innovations = np.zeros((2, FRAMES))
    innovations[0, [1, 50, 62, FRAMES - 1]] = 2, 3, 1.5, 4
    innovations[1, 100] = 0.5  # under eight standard errors
    np.testing.assert_allclose(events_of(innovations, 30), innovations * [[1], [0]], atol=1e-5)


def test_a_rise_over_several_frames_is_one_event_at_its_middle():
    innovations = np.zeros((1, FRAMES))
    innovations[0, 80:85] = 0.2, 0.5, 0.8, 0.5, 0.2
    [events] = events_of(innovations, 40)
    assert np.flatnonzero(events).tolist() == [82]
    np.testing.assert_allclose(events[82], 2.2, atol=1e-5)


def test_a_rise_that_other_light_could_explain_is_no_event():
    innovations = np.zeros((1, FRAMES))
    innovations[0, [40, 120]] = 2
    assert np.flatnonzero(
        events_of(innovations, 10, 1.5 * (np.arange(FRAMES) >= 120))
    ).tolist() == [40]
