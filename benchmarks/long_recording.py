"""Time and peak memory of each streaming command, on a short and a ten times longer recording.

python benchmarks/long_recording.py [--frames 1000 10000] [--folder DIR] [reconstruct's options]

The scans are 400 x 400 at 10x. 10,000 frames need 14 GB of disk.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from measure import NORA, Cost, measure_command, svd_unit, write_paper_size_scan

ALLOWED_TIME_PER_FRAME = 1.2
ALLOWED_MEMORY_RATIO = 1.3
ALLOWED_GB = 4.0
WARM_UP_FRAMES = 60


def write_cells(path: Path) -> None:
    """Write a label image of 400 square cells."""
    cell = np.pad(np.ones((10, 10), np.uint16), 5)
    tifffile.imwrite(path, np.kron(np.arange(1, 401, dtype=np.uint16).reshape(20, 20), cell))


def measure_commands(parent: Path | None, frames: int, options: list[str]) -> dict[str, Cost]:
    """Reconstruct a scan, then give the movie to the commands that read one."""
    with tempfile.TemporaryDirectory(dir=parent) as name:
        folder = Path(name)
        movie, cells = folder / "movie.tif", folder / "cells.tif"
        write_cells(cells)
        arguments = {
            "reconstruct": [*write_paper_size_scan(folder, frames), *options, "-o", movie],
            "subsample": [movie, "--speedup", 10, "--blur", 3.24, "-o", folder / "scan.h5"],
            "traces": [movie, "--profiles", cells, "-o", folder / "traces.csv"],
        }
        return {name: measure_command([*NORA, name, *rest]) for name, rest in arguments.items()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--frames", type=int, nargs=2, default=[1000, 10_000])
    parser.add_argument("--folder", type=Path, help="where the files go; not a RAM disk")
    settings, options = parser.parse_known_args()
    few, many = settings.frames
    measure_commands(settings.folder, WARM_UP_FRAMES, options)  # fills Numba's cache
    short, long = (measure_commands(settings.folder, count, options) for count in (few, many))

    print(f"One SVD unit is {svd_unit():.1f} s.\n")
    print(f"| Command | {few:,} frames | {many:,} frames | Time ratio | Memory ratio |")
    print("|---|---|---|---|---|")
    missed = []
    for name in short:
        costs = short[name], long[name]
        time, memory = costs[1].seconds / costs[0].seconds, costs[1].peak_gb / costs[0].peak_gb
        cells = " | ".join(f"{cost.seconds:.1f} s, {cost.peak_gb:.2f} GB" for cost in costs)
        print(f"| `{name}` | {cells} | {time:.1f} | {memory:.2f} |")
        if time > ALLOWED_TIME_PER_FRAME * many / few:
            missed.append(f"{name} takes over {ALLOWED_TIME_PER_FRAME} times as long a frame")
        if memory > ALLOWED_MEMORY_RATIO or costs[1].peak_gb >= ALLOWED_GB:
            missed.append(
                f"{name} exceeds {ALLOWED_MEMORY_RATIO} times the memory or {ALLOWED_GB} GB"
            )
    print("\n" + ("\n".join(f"Missed: {miss}." for miss in missed) or "Every target is met."))
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
