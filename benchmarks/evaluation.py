"""Time and memory of the median filter, `nora evaluate`, `nora traces` and the demo's first run.

python benchmarks/evaluation.py [median] [streaming] [demo]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measure import NORA, measure_command, svd_unit
from scipy import ndimage

import nora
from nora.core.movie import ArrayMovie
from nora.estimators.pals.median import MedianFiltered
from nora.io.movies import save_movie


def median(_: Path) -> None:
    movie = nora.simulate(size=128, frames=250).truth.conventional[:]
    small = movie[:64, :64, :64]
    start = time.perf_counter()
    expected = ndimage.median_filter(small, 9)
    peer_ns = (time.perf_counter() - start) / small.size * 1e9
    same = np.array_equal(MedianFiltered(ArrayMovie(small))[:], expected)
    large = np.tile(movie, (4, 4, 4))[:, :400, :400]
    start = time.perf_counter()
    for _chunk in MedianFiltered(ArrayMovie(large)).chunks():
        pass
    seconds = time.perf_counter() - start
    print(
        f"Median filter of {large.shape}: {seconds:.1f} s, {seconds / large.size * 1e9:.0f} ns a "
        f"pixel. SciPy on {small.shape}: {peer_ns:.0f} ns a pixel. Identical there: {same}."
    )


def streaming(folder: Path) -> None:
    """A 256 x 256 recording, repeated to two lengths, is scored against a brighter copy."""
    full = nora.simulate(size=256, frames=500).truth.conventional[:].astype(np.int16)
    np.save(
        labels := folder / "labels.npy", np.arange(256).reshape(16, 16).repeat(16, 0).repeat(16, 1)
    )
    movie, scan, page = folder / "full.tif", folder / "scan.h5", folder / "report.html"
    commands = {
        "evaluate --report": [
            "evaluate",
            folder / "copy.tif",
            "--truth",
            movie,
            "--scan",
            scan,
            "--report",
            page,
        ],
        "traces": ["traces", movie, "--profiles", labels, "-o", folder / "traces.h5"],
    }
    for repeats in (4, 16):
        save_movie(np.tile(full, (repeats, 1, 1)), movie, dtype="int16", overwrite=True)
        copy = np.tile(full + 1, (repeats, 1, 1))
        save_movie(copy, folder / "copy.tif", dtype="int16", overwrite=True)
        nora.save_scan(nora.subsample(nora.open_movie(movie), 10), scan, overwrite=True)
        for name, arguments in commands.items():
            cost = measure_command([*NORA, *arguments, "--overwrite"])
            print(f"{name}, {500 * repeats} frames: {cost.seconds:.1f} s, {cost.peak_gb:.2f} GB")


def demo(folder: Path) -> None:
    cold = {"NUMBA_CACHE_DIR": str(folder / "numba"), "MPLCONFIGDIR": str(folder / "matplotlib")}
    cost = measure_command([*NORA, "demo", folder / "demo"], cold)
    size_mb = (folder / "demo" / "report.html").stat().st_size / 1e6
    print(f"Demo, first run: {cost.seconds:.1f} s, {cost.peak_gb:.2f} GB, report {size_mb:.1f} MB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (median, streaming, demo)}
    print(f"SVD unit: {svd_unit(1):.1f} s")
    for chosen in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[chosen](Path(scratch))
