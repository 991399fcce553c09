"""Time and memory of opening many small files, and of writing a TIFF of over 4 GB.

Usage: python benchmarks/files.py
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from measure import NORA, measure_command

from nora import open_movie
from nora.core.movie import FactoredMovie
from nora.io.movies import save_movie

SMALL_FILES = 4500
LONG_FRAMES = 4500
SIDE = 512


def long_movie() -> FactoredMovie:
    image = np.random.default_rng(0).random((1, SIDE, SIDE))
    return FactoredMovie(np.arange(1, LONG_FRAMES + 1)[:, None], image)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for number in range(SMALL_FILES):
            tifffile.imwrite(folder / f"{number}.tif", np.full((128, 128), number, np.uint16))
        cost = measure_command([*NORA, "info", folder])
        print(f"nora info on {SMALL_FILES} one-frame files: {cost.seconds:.1f} s")

        path = folder / "long.tif"
        cost = measure_command([sys.executable, __file__, path])
        np.testing.assert_array_equal(open_movie(path)[-1], long_movie()[-1])
        size_gb = path.stat().st_size / 1e9
        print(
            f"Writing a {size_gb:.1f} GB TIFF: {cost.seconds:.1f} s, {cost.peak_gb:.2f} GB at peak"
        )
        print(f"nora info on it: {measure_command([*NORA, 'info', path]).seconds:.1f} s")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        save_movie(long_movie(), sys.argv[1])
    else:
        main()
