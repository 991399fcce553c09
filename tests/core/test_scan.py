import numpy as np
import pytest

from nora import NoraError, Scan

LINES = np.ones((3, 2, 5))
ROWS = np.array([[0, 4], [1, 5], [2, 7]])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"rows": ROWS[:2]}, "schedule has shape"),
        ({"rows": ROWS[:1]}, "reach only 2 of 8 rows"),
        ({"rows": ROWS.T}, "one row for each line"),
        ({"guide": LINES[:2]}, "another channel"),
        ({"rows": [[0, 1], [2], [3, 4]]}, "rectangular"),
        ({"rows": ROWS + 1}, "from 0, not from 1"),
        ({"rows": ROWS - 1}, "rows 0 to 7"),
        ({"rows": ROWS * np.nan}, "NaN"),
        ({"lines": LINES[0]}, "three axes"),
        ({"height": 8.5}, "whole number"),
        ({"blur": 9}, "wider than the image"),
        ({"blur": -1}, "at least 0"),
        ({"blur": np.ones((3, 7))}, "larger than"),
        ({"blur": np.zeros(3)}, "positive sum"),
        ({"frame_rate_hz": 0}, "frame rate"),
    ],
)
def test_bad_input_names_its_cause(changes, cause):
    with pytest.raises(NoraError, match=cause):
        Scan(**({"lines": LINES, "rows": ROWS, "height": 8} | changes))


def test_zero_and_nan_lines_are_missing_and_the_input_is_untouched():
    given = LINES.astype("f4")
    given[0, 1], given[2, 0], given[1, 0] = 0, np.nan, [np.nan, 2, np.inf, np.nan, 5]
    lines, present = Scan(given, ROWS, 8).load()
    assert present.tolist() == [[True, False], [True, True], [False, True]]
    assert not lines[~present].any()
    assert lines[1, 0].tolist() == [2, 2, 2, 5, 5]
    assert np.isnan(given[2, 0, 3])


def test_one_period_of_a_schedule_is_repeated():
    assert Scan(np.ones((7, 2, 5)), ROWS, 8).rows.tolist() == [*ROWS.tolist() * 2, [0, 4]]


def test_window_cuts_the_guide():
    guide = np.arange(30).reshape(LINES.shape)
    part = Scan(LINES, ROWS, 8, guide=Scan(guide, ROWS, 8)).window(1, 3)
    np.testing.assert_array_equal(part.guide, guide[1:])


def test_window_keeps_the_geometry():
    part = Scan(LINES, ROWS.astype(float), 8, 2.0, frame_rate_hz=30).window(1, 3)
    assert part.rows.tolist() == ROWS[1:].tolist()
    assert (part.blur.fwhm_px, part.frame_rate_hz, part.has_whole_rows) == (2.0, 30, True)
