"""Time and memory of `nora reconstruct --method nuclear` on 500 frames of 400 x 400.

    python benchmarks/nuclear.py            with λ chosen on held-out lines
    python benchmarks/nuclear.py --forms    also the constrained form, and a 2-D kernel

Each figure is for the whole command, from starting Python to the written TIFF. The exit status is 1
if the first case misses its targets.
"""

import argparse
import math
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from measure import NORA, Cost, measure_command, svd_unit, write_paper_size_scan

from nora.core.blur import FWHM_PER_SIGMA, gaussian_taps

TARGET_UNITS, TARGET_GB = 3.0, 2.0
COUNTS_PER_PHOTON = 200


def other_forms(folder: Path, scan: list[object]) -> dict[str, list[object]]:
    noise_norm = math.sqrt(COUNTS_PER_PHOTON * tifffile.imread(scan[0]).sum(dtype=float))
    kernel = folder / "kernel.npy"
    np.save(kernel, np.outer(*(gaussian_taps(fwhm / FWHM_PER_SIGMA) for fwhm in (3.24, 1.2))))
    return {
        "epsilon = noise norm": [*scan, "--epsilon", noise_norm],
        "epsilon = noise norm, mu = 0.1": [*scan, "--epsilon", noise_norm, "--mu", 0.1],
        "held-out lam, 2-D kernel": [*scan[:-1], kernel],
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--forms", action="store_true", help="time the other forms too")
    options = parser.parse_args()
    unit = svd_unit()
    print(f"SVD unit: {unit:.2f} s; targets {TARGET_UNITS:g} units, {TARGET_GB:g} GB", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        movie = Path(scratch) / "movie.tif"

        def run(name: str, arguments: list[object]) -> Cost:
            cost = measure_command(
                [*NORA, "reconstruct", *arguments, "--method", "nuclear", "-o", movie]
            )
            movie.unlink()
            figures = (
                f"{cost.seconds:6.1f} s {cost.seconds / unit:5.2f} units {cost.peak_gb:5.2f} GB"
            )
            print(f"{name:32} {figures}", flush=True)
            return cost

        scan = write_paper_size_scan(Path(scratch))
        cost = run("held-out lam", scan)
        if options.forms:
            for name, arguments in other_forms(Path(scratch), scan).items():
                run(name, arguments)
    return int(cost.seconds > TARGET_UNITS * unit or cost.peak_gb > TARGET_GB)


if __name__ == "__main__":
    sys.exit(main())
