"""What batching costs: each naomi scan fitted whole, and cut into three batches.

python benchmarks/long_batching.py [--method nuclear] [--overlap-frames N] [NAME ...]
"""

import argparse
import runpy
import sys

import numpy as np
from measure import bench_folder

import nora
from nora.io.files.schedule import read_schedule
from nora.pipeline.batches import plan_batches

HEIGHT, BLUR = 150, 3.24
BATCHES = 3
ALLOWED_LOSS = 0.01


def shortest_batch(scan: nora.Scan, overlap: int | None) -> int:
    """Return the least `batch_frames` at which the scan takes only `BATCHES` batches."""
    lengths = range(max(scan.frames // BATCHES, 2 * (overlap or 0)), scan.frames)
    return next(length for length in lengths if len(plan_batches(scan, length, overlap)) == BATCHES)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="scans to run, such as moving_comb_20")
    parser.add_argument("--method", choices=["local", "nuclear"], default="local")
    parser.add_argument("--overlap-frames", type=int)
    options = parser.parse_args()
    folder = bench_folder() / "naomi"
    score = runpy.run_path(str(bench_folder() / "score.py"))["score"]
    method = nora.Local() if options.method == "local" else nora.Nuclear(motion=True)

    print("| Scan | Batch | Overlap | `clean_r` whole | In three batches | Loss |")
    print("|---|---|---|---|---|---|")
    worst = -np.inf
    for name in options.names or sorted(path.stem for path in folder.glob("*.csv")):
        lines, rows = nora.open_movie(folder / f"{name}.tif"), read_schedule(folder / f"{name}.csv")
        scan = nora.Scan(lines, rows, HEIGHT, BLUR)
        length, overlap = shortest_batch(scan, options.overlap_frames), options.overlap_frames
        whole = score(folder, nora.reconstruct(scan, method).movie)["clean_r"]
        batched = nora.reconstruct(scan, method, batch_frames=length, overlap_frames=overlap)
        cut = score(folder, batched.movie)["clean_r"]
        shared = len(plan_batches(scan, length, overlap)[0].fade_out)
        worst = max(worst, round(whole - cut, 3))
        print(
            f"| `{name}` | {length} | {shared} | {whole:.3f} | {cut:.3f} | {whole - cut:.3f} |",
            flush=True,
        )
    print(f"\nThe largest loss is {worst:.3f}; at most {ALLOWED_LOSS} is allowed.")
    return int(worst > ALLOWED_LOSS)


if __name__ == "__main__":
    sys.exit(main())
