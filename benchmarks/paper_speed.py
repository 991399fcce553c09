"""Time `nora cells` and `nora reconstruct -o movie.nora` on 400 x 400 at 10x, beside Suite2p.

python benchmarks/paper_speed.py [--suite2p PYTHON] [--suite2p-frames N] [--frames FEW MANY]

Every figure is for a whole command, from starting Python. Only the first run compiles the kernels.
Suite2p needs an environment of its own, whose Python is given by --suite2p or NORA_SUITE2P. It runs
from registration to traces on every line of the same tissue, at the same photons a pixel.
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from measure import NORA, Cost, bench_folder, measure_command, svd_unit, write_paper_size_scan

import nora

OUTPUTS = {"cells": "cells.h5", "reconstruct": "movie.nora"}
MOST_UNITS_A_FRAME = {"cells": 7 / 10_000, "reconstruct": 10 / 10_000}
MOST_TIME_A_FRAME, MOST_MEMORY_RATIO, MOST_GB = 1.05, 1.3, 4.0
MOST_SIZE, MOST_ERROR, MOST_READ_S = 0.1, 0.02, 0.05
SIDE, GAIN, READS = 400, 100, 40


def write_conventional(path: Path, frames: int) -> None:
    """Write every line of the mosaic that paper_size.py scans, without its blur."""
    truth = np.load(bench_folder() / "naomi" / "truth.npz")
    clean = truth["mean"] + np.tensordot(truth["temporal"], truth["spatial"].astype("f4"), 1)
    clean = np.concatenate([clean, clean[::-1]]).clip(0)
    rng = np.random.default_rng(0)
    starts = rng.integers(len(clean), size=(3, 3))
    with tifffile.TiffWriter(path, bigtiff=True) as out:
        for frame in range(frames):
            light = np.block([list(row) for row in clean[(frame + starts) % len(clean)]])
            photons = rng.poisson(light[:SIDE, :SIDE] / (2 * GAIN))
            out.write((photons * 2 * GAIN).clip(0, 32767).astype("i2"), contiguous=True)


def time_suite2p(python: str, folder: Path, frames: int) -> Cost:
    movie = folder / "conventional" / "full.tif"
    movie.parent.mkdir()
    write_conventional(movie, frames)
    script = Path(__file__).parents[1] / "examples" / "suite2p_run.py"
    results = folder / "suite2p"
    cost = measure_command([python, script, movie, results, "--frame-rate", 30, "--register"])
    if not list(results.rglob("F.npy")):
        sys.exit("Suite2p ended without writing traces.")
    return cost


def slowest_read_s(path: Path) -> float:
    """Return the longest of some reads of one frame, each from a movie that was just opened."""
    seconds = []
    for frame in np.linspace(0, len(nora.open_movie(path)) - 1, READS).astype(int):
        movie = nora.open_movie(path)
        start = time.perf_counter()
        movie[frame]
        seconds.append(time.perf_counter() - start)
    return max(seconds)


def error_over_activity(model: Path, tiff: Path) -> float:
    """Return the RMS difference of two movies, over the standard deviation of the activity."""
    first, second = nora.open_movie(model), nora.open_movie(tiff)
    mean, error, activity = second.mean(), 0.0, 0.0
    for start, frames in second.chunks():
        error += np.square(first[start : start + len(frames)] - frames).sum(dtype=float)
        activity += np.square(frames - mean).sum(dtype=float)
    return float(np.sqrt(error / activity))


def print_row(name: str, frames: int, cost: Cost, unit: float) -> None:
    figures = f"{cost.seconds:.1f} | {cost.seconds / unit:.1f} | {frames / cost.seconds:.0f}"
    print(f"| {name} | {frames:,} | {figures} | {cost.peak_gb:.2f} |", flush=True)


def check_command(name: str, costs: dict[int, Cost], unit: float) -> list[str]:
    (few, short), (many, long) = costs.items()
    slower, larger = long.seconds / short.seconds, long.peak_gb / short.peak_gb
    print(f"{name}: {many / few:g} times the frames take {slower:.1f} times as long, ", end="")
    print(f"and {larger:.2f} times the memory.")
    held = {
        "speed": long.seconds / unit <= MOST_UNITS_A_FRAME[name] * many,
        "time ratio": slower <= MOST_TIME_A_FRAME * many / few,
        "memory": larger <= MOST_MEMORY_RATIO and long.peak_gb <= MOST_GB,
    }
    return [f"{name}'s {target}" for target, holds in held.items() if not holds]


def check_model(short: Path, tiff: Path, long: Path) -> list[str]:
    size = long.stat().st_size / (4 * len(nora.open_movie(long)) * SIDE**2)
    error, read_s = error_over_activity(short, tiff), slowest_read_s(long)
    print(
        f"movie.nora: {long.stat().st_size / 1e6:.0f} MB, {size:.1%} of the float32 frames. The "
        f"shorter differs from its TIFF by {error:.2%} of the activity. The slowest of {READS} "
        f"frames reads in {1000 * read_s:.0f} ms."
    )
    held = {"size": size <= MOST_SIZE, "error": error <= MOST_ERROR, "read": read_s <= MOST_READ_S}
    return [f"the model's {target}" for target, holds in held.items() if not holds]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, nargs=2, default=[1000, 10_000])
    parser.add_argument("--commands", nargs="+", choices=OUTPUTS, default=list(OUTPUTS))
    parser.add_argument("--suite2p", default=os.environ.get("NORA_SUITE2P"), metavar="PYTHON")
    parser.add_argument("--suite2p-frames", type=int, default=2000)
    parser.add_argument("--folder", type=Path, help="where the files go; not a RAM disk")
    given = parser.parse_args()
    few, many = given.frames
    unit = svd_unit()
    print(f"One SVD unit is {unit:.1f} s.\n")
    print("| Command | Frames | Seconds | SVD units | Frames/s | Peak GB |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory(dir=given.folder) as scratch:
        folder = Path(scratch)
        scans = {count: write_paper_size_scan(folder, count) for count in (few, many)}

        def run(name: str, frames: int, output: str) -> Cost:
            path = folder / f"{frames}-{output}"
            cache = {"NUMBA_CACHE_DIR": str(folder / f"{name}-kernels")}
            return measure_command([*NORA, name, *scans[frames], "-o", path], cache)

        costs: dict[str, dict[int, Cost]] = {name: {} for name in given.commands}
        for name in given.commands:
            print_row(f"`nora {name}`, first run", few, run(name, few, f"0-{OUTPUTS[name]}"), unit)
            for frames in (few, many):
                costs[name][frames] = cost = run(name, frames, OUTPUTS[name])
                print_row(f"`nora {name} -o {OUTPUTS[name]}`", frames, cost, unit)
        if "reconstruct" in costs:
            print_row(
                "`nora reconstruct -o movie.tif`", few, run("reconstruct", few, "m.tif"), unit
            )
        if given.suite2p:
            cost = time_suite2p(given.suite2p, folder, given.suite2p_frames)
            print_row("Suite2p, every line", given.suite2p_frames, cost, unit)
        print("" if given.suite2p else "\nSuite2p was left out; give --suite2p.")
        missed = [miss for name in costs for miss in check_command(name, costs[name], unit)]
        if "reconstruct" in costs:
            names = f"{few}-movie.nora", f"{few}-m.tif", f"{many}-movie.nora"
            missed += check_model(*(folder / name for name in names))
    print(f"Missed: {', '.join(missed)}." if missed else "Every target is met.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
