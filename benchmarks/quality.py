"""Score the default method on every benchmark scan, through the command, against its floors.

python benchmarks/quality.py
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import NORA, bench_folder

GEOMETRY = {"naomi": (150, 3.24), "spikes": (96, 3.15), "cortex": (160, 0)}
# The prototype's trace correlation, activity_r2 and pair_error, and the most image_error allowed.
PROTOTYPE = {
    "naomi/still_random_10": (0.93, 0.82, 0.10, 0.23),
    "naomi/still_random_20": (0.90, 0.79, 0.15, 0.23),
    "naomi/moving_random_10": (0.90, 0.79, 0.14, None),
    "naomi/moving_random_20": (0.87, 0.75, 0.16, None),
    "naomi/moving_comb_10": (0.92, 0.79, 0.11, None),
    "naomi/moving_comb_20": (0.88, 0.76, 0.14, None),
    "spikes/still_comb_10": (0.59, 0.59, 0.14, 0.14),
    "cortex/real_comb_10": (0.87, None, 0.08, None),
    "cortex/real_comb_20": (0.82, None, 0.12, None),
}
MOST_MOTION_ERROR_PX = 0.35
COLUMNS = ("trace_r", "true_r", "activity_r2", "pair_error", "image_error", "motion_error_px")


def score(name: str, scratch: Path) -> dict[str, float]:
    stem = bench_folder() / name
    height, blur = GEOMETRY[stem.parent.name]
    movie, shifts = scratch / "movie.tif", scratch / "shifts.csv"
    command = [*NORA, "reconstruct", f"{stem}.tif", "--schedule", f"{stem}.csv", "--overwrite"]
    command += ["--height", str(height), "--blur", str(blur), "-o", movie, "--shifts", shifts]
    subprocess.run(command, check=True, capture_output=True)
    scorer = [sys.executable, bench_folder() / "score.py", stem.parent, movie]
    figures = json.loads(subprocess.run(scorer, check=True, capture_output=True).stdout)
    figures["trace_r"] = figures.get("clean_r", figures.get("full_r"))
    if "moving" in name:
        # The truth holds where the scanned window went, which is minus where the tissue went.
        window = np.load(stem.parent / "truth.npz")["motion"]
        error = np.loadtxt(shifts, delimiter=",", skiprows=1)[:, -2:] + window
        figures["motion_error_px"] = float(np.sqrt(error.var(axis=0).sum()))
    return figures


def misses(name: str, figures: dict[str, float]) -> list[str]:
    trace_r, activity_r2, pair_error, image_error = PROTOTYPE[name]
    held = {
        "trace_r": figures["trace_r"] >= trace_r - 0.01,
        "activity_r2": activity_r2 is None or figures["activity_r2"] >= activity_r2 - 0.02,
        "pair_error": figures["pair_error"] <= pair_error + 0.02,
        "image_error": image_error is None or figures["image_error"] <= image_error,
        "motion_error_px": figures.get("motion_error_px", 0) <= MOST_MOTION_ERROR_PX,
    }
    return [figure for figure, holds in held.items() if not holds]


def main() -> int:
    print("| Scan | " + " | ".join(COLUMNS) + " | Floors |\n" + "|---" * (len(COLUMNS) + 2) + "|")
    failed = False
    with tempfile.TemporaryDirectory() as scratch:
        for name in PROTOTYPE:
            figures = score(name, Path(scratch))
            missed = misses(name, figures)
            failed |= bool(missed)
            cells = [f"{figures[column]:.3f}" if column in figures else "" for column in COLUMNS]
            print(f"| {name} | {' | '.join(cells)} | {', '.join(missed) or 'met'} |", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
