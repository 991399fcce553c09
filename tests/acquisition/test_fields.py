import pickle

import numpy as np
import pytest

from nora import NoraError, NoraWarning
from nora.acquisition.fields import split_fields
from nora.core.movie import ArrayMovie

LINES = np.random.default_rng(0).random((10, 3, 4, 5))  # frame, field, line, column
ROWS = np.arange(2 * 3 * 4).reshape(2, 3, 4)  # a period of two frames


@pytest.mark.parametrize(("page_lines", "page_rate"), [(4, 90.0), (12, 30.0)])
def test_each_field_gets_its_lines_rows_and_rate(page_lines, page_rate):
    pages = ArrayMovie(LINES.reshape(-1, page_lines, 5), frame_rate_hz=page_rate)
    parts = pickle.loads(pickle.dumps(split_fields(pages, ROWS.reshape(6, 4), 3)))
    assert len(parts) == 3
    for field, (lines, rows) in enumerate(parts):
        assert np.array_equal(lines[:], LINES[:, field])
        assert np.array_equal(lines[3:7], LINES[3:7, field])
        assert np.array_equal(rows, np.tile(ROWS[:, field], (5, 1)))
        assert lines.frame_rate_hz == 30


def test_an_unfinished_last_frame_is_dropped():
    with pytest.warns(NoraWarning, match="after 2 of 3 fields"):
        parts = split_fields(ArrayMovie(LINES.reshape(-1, 4, 5)[:-1]), ROWS.reshape(6, 4), 3)
    assert np.array_equal(parts[0][0][:], LINES[:-1, 0])


@pytest.mark.parametrize(
    ("shape", "fields", "cause"),
    [((30, 4, 5), 4, "does not divide"), ((10, 14, 5), 3, "14 lines"), ((2, 4, 5), 3, "2 pages")],
)
def test_a_layout_that_does_not_fit_is_refused(shape, fields, cause):
    with pytest.raises(NoraError, match=cause):
        split_fields(ArrayMovie(np.ones(shape)), ROWS.reshape(6, 4), fields)
