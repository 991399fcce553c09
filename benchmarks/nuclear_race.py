"""Race `Nuclear` against PyProximal's FISTA to within 1e-3 of the optimum, at 96 x 96 x 500.

    python benchmarks/nuclear_race.py [--patience 120]

The scan is a corner of the paper-size one, and λ is the one that held-out lines choose. Distance is
that of the movie, relative to the optimum's norm. Both solvers get float32 lines and every core.
"""

import argparse
import contextlib
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pylops
import pyproximal
import tifffile
from measure import write_paper_size_scan
from scipy import sparse

import nora
from nora.core.arrays import Array
from nora.core.blur import convolution_matrix

SIZE, DISTANCE, TARGET_RATIO = 96, 1e-3, 50


class FinishedError(Exception):
    """Ends FISTA, which has no other way to stop on a callback."""


def corner_scan() -> nora.Scan:
    """Keep the lines within the corner. Frames that have fewer are padded with missing lines."""
    with tempfile.TemporaryDirectory() as folder:
        lines_file, _, rows_file, *_ = write_paper_size_scan(Path(folder))
        lines, rows = tifffile.imread(lines_file), np.loadtxt(rows_file, int, delimiter=",")
    most = (rows < SIZE).sum(axis=1).max()
    inside = rows[:, :most] < SIZE
    lines = lines[:, :most, :SIZE] * inside[:, :, None]
    return nora.Scan(lines, rows[:, :most] * inside, SIZE, 3.24)


def distance(movie: Array, optimum: Array) -> float:
    miss = np.square(movie.ravel() - optimum.ravel(), dtype=float).sum()
    return float(np.sqrt(miss / np.square(optimum, dtype=float).sum()))


def time_nuclear(scan: nora.Scan, lam: float, optimum: Array) -> tuple[float, int]:
    """Time a whole fit with the fewest iterations that arrive, and the forming of its movie."""
    for iterations in range(1, 100):
        start = time.perf_counter()
        movie = nora.Nuclear(lam=lam, max_iterations=iterations).fit(scan).movie[:]
        seconds = time.perf_counter() - start
        if distance(movie, optimum) <= DISTANCE:
            return seconds, iterations
    sys.exit("Nuclear stopped short of the optimum.")


def time_fista(
    scan: nora.Scan, lam: float, optimum: Array, limit_s: float
) -> tuple[float, int, float]:
    """Return FISTA's seconds, iterations and distance. Checking the distance is not timed."""
    lines, present = scan.load()
    frame, row = np.nonzero(present)[0], scan.rows[present]
    taps = convolution_matrix(scan.blur.kernel[:, 0], SIZE)[row].tocoo()
    matrix = sparse.csr_array(
        (taps.data.astype(np.float32), (taps.row, frame[taps.row] * SIZE + taps.col)),
        shape=(len(row), scan.frames * SIZE),
    )
    transposed = matrix.T.tocsr()
    # Pixels by frames, where LAPACK's SVD is at its fastest.
    shape = SIZE * SIZE, scan.frames
    operator = pylops.FunctionOperator(
        lambda x: (matrix @ x.reshape(shape).T.reshape(-1, SIZE)).ravel(),
        lambda y: (transposed @ y.reshape(-1, SIZE)).reshape(shape[::-1]).T.ravel(),
        len(row) * SIZE,
        optimum.size,
        dtype="float32",
    )
    strongest = sparse.linalg.eigsh(matrix @ transposed, 1, return_eigenvectors=False)[0]
    wanted = np.ascontiguousarray(optimum.reshape(shape[::-1]).T)
    seconds, iterations, left, resumed = 0.0, 0, 1.0, time.perf_counter()

    def check(movie: Array) -> None:
        nonlocal seconds, iterations, left, resumed
        seconds, iterations = seconds + time.perf_counter() - resumed, iterations + 1
        left = distance(movie, wanted)
        if left <= DISTANCE or seconds > limit_s:
            raise FinishedError
        resumed = time.perf_counter()

    with contextlib.suppress(FinishedError):
        pyproximal.optimization.primal.ProximalGradient(
            pyproximal.L2(Op=operator, b=lines[present].ravel()),
            pyproximal.Nuclear(shape, sigma=lam / 2),
            x0=np.zeros(optimum.size, np.float32),
            tau=np.float32(1 / strongest),
            acceleration="fista",
            niter=5000,
            callback=check,
        )
    return seconds, iterations, left


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--patience", type=float, default=120, help="seconds that FISTA may take")
    patience_s = parser.parse_args().patience
    scan = corner_scan()
    lam = nora.Nuclear().fit(scan).details["lam"]
    best = nora.Nuclear(lam=lam, tol=1e-8).fit(scan)
    print(f"lam {lam:.4g}: the optimum has rank {best.details['rank']}", flush=True)
    optimum = best.movie[:]
    ours, our_iterations = time_nuclear(scan, lam, optimum)
    print(f"Nuclear  {ours:7.2f} s  {our_iterations} iterations", flush=True)
    theirs, their_iterations, left = time_fista(scan, lam, optimum, patience_s)
    print(f"FISTA    {theirs:7.2f} s  {their_iterations} iterations, at distance {left:.1e}")
    bound = "" if left <= DISTANCE else "More than "
    print(f"{bound}{theirs / ours:.0f} times sooner (target {TARGET_RATIO})")
    return int(theirs / ours < TARGET_RATIO)


if __name__ == "__main__":
    sys.exit(main())
