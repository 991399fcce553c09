"""Time the whole default `nora reconstruct` command on 500 frames of 400 x 400 at 10x.

python benchmarks/local_speed.py
"""

import sys
import tempfile
from pathlib import Path

from measure import NORA, measure_command, svd_unit, write_paper_size_scan

MOST_UNITS, MOST_GB, RECORDING_S = 4, 3, 500 / 30


def main() -> int:
    with tempfile.TemporaryDirectory() as scratch:
        scan = write_paper_size_scan(Path(scratch))
        command = [*NORA, "reconstruct", *scan, "-o", Path(scratch) / "movie.tif", "--overwrite"]
        cold = measure_command(command, {"NUMBA_CACHE_DIR": scratch})
        cached = measure_command(command, {"NUMBA_CACHE_DIR": scratch})
    unit = svd_unit()
    print(f"SVD unit: {unit:.1f} s. The frames take {RECORDING_S:.1f} s to record at 30 Hz.")
    for name, cost in (("First run", cold), ("Kernels cached", cached)):
        print(
            f"{name}: {cost.seconds:.1f} s, {cost.seconds / unit:.2f} units, {cost.peak_gb:.2f} GB"
        )
    return int(cached.seconds > MOST_UNITS * unit or cached.peak_gb > MOST_GB)


if __name__ == "__main__":
    sys.exit(main())
