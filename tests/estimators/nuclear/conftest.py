from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from nora import Scan
from nora.core.blur import Blur


def _blurred(movie, blur):
    return ndimage.convolve(movie, Blur(blur).kernel[None], mode="reflect")


@pytest.fixture(scope="session")
def low_rank_scan():
    """Make a scan of a smooth, positive movie of known rank, using none of the solver's code."""

    def make(blur=2.0, shape=(120, 32, 24), lines=8, rank=3, noise=0.0, repeats=False):
        frames, height, width = shape
        rng = np.random.default_rng(0)
        images = ndimage.gaussian_filter(rng.standard_normal((rank, height, width)), (0, 2, 2))
        movie = np.tensordot(rng.random((frames, rank)), images + 0.1, 1)
        rows = np.array([rng.choice(height, lines, replace=repeats) for _ in range(frames)])
        clean = np.take_along_axis(_blurred(movie, blur), rows[:, :, None], axis=1)
        recorded = (clean + noise * rng.standard_normal(clean.shape)).astype(np.float32)
        return Scan(recorded, rows, height, blur), movie

    return make


@pytest.fixture(scope="session")
def dense():
    """Pose a scan's problem with explicit matrices, and solve it by Douglas-Rachford splitting."""

    def pose(scan, mu=0.0, x0=0.0):
        frames, height, width = scan.movie_shape
        pixels = height * width
        impulses = _blurred(np.eye(pixels).reshape(pixels, height, width), scan.blur)
        lines = np.asarray(scan.lines, float)
        present = np.isfinite(lines).all(axis=2) & lines.any(axis=2)
        matrices = np.array(
            [
                (impulses[:, rows] * kept[:, None]).reshape(pixels, -1).T
                for rows, kept in zip(scan.rows, present, strict=True)
            ]
        )
        samples = np.where(present[:, :, None], lines, 0).reshape(frames, -1)
        centre = np.broadcast_to(x0, scan.movie_shape).reshape(frames, -1)

        def residual(movie):
            predicted = np.einsum("tsp,tp->ts", matrices, movie.reshape(frames, -1))
            return np.linalg.norm(samples - predicted)

        def penalty(movie):
            movie = np.asarray(movie, float).reshape(frames, -1)
            return np.linalg.norm(movie, "nuc") + mu / 2 * np.sum((movie - centre) ** 2)

        def solve(lam):
            normal = 2 / lam * matrices.transpose(0, 2, 1) @ matrices
            inverses = np.linalg.inv(normal + (1 + mu) * np.eye(pixels))
            rhs = 2 / lam * np.einsum("tsp,ts->tp", matrices, samples) + mu * centre
            state = np.zeros((frames, pixels))
            for _ in range(20_000):
                left, values, right = np.linalg.svd(state, full_matrices=False)
                movie = left * np.maximum(values - 1, 0) @ right
                step = np.einsum("tpq,tq->tp", inverses, rhs + 2 * movie - state) - movie
                state += step
                if np.linalg.norm(step) < 1e-8:
                    return movie.reshape(scan.movie_shape)
            raise AssertionError("the reference solver did not converge")

        return SimpleNamespace(residual=residual, penalty=penalty, solve=solve)

    return pose
