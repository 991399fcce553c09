import numpy as np

from nora import Scan
from nora.estimators.interpolation import Interpolation


def test_rows_are_linear_between_visits_and_unscanned_rows_borrow():
    lines = np.array([1, 10, 3, 30, 7], float).reshape(5, 1, 1)
    movie = Interpolation().fit(Scan(lines, [[0], [1], [0], [1], [0]], 3)).movie[:, :, 0]
    np.testing.assert_allclose(movie.T, [[1, 2, 3, 5, 7], *[[10, 10, 20, 30, 30]] * 2])
