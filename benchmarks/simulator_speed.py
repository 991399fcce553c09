"""Time and peak memory of `nora simulate` on each preset, with nothing compiled beforehand.

python benchmarks/simulator_speed.py [PRESET ...]
"""

import sys
import tempfile
from pathlib import Path

from measure import NORA, measure_command, svd_unit

LIMITS = {"paper": (180.0, 6.0), "voltage": (180.0, 6.0), "small": (10.0, 6.0)}


def main() -> int:
    unit = svd_unit(repeats=1)
    print(f"One SVD unit is {unit:.1f} s.\n")
    print("| Preset | Seconds | SVD units | Peak GB | File MB |\n|---|---|---|---|---|")
    missed = []
    for preset in sys.argv[1:] or LIMITS:
        with tempfile.TemporaryDirectory() as folder:
            output = Path(folder) / "sim.h5"
            command = [*NORA, "simulate", "--preset", preset, "-o", output]
            cost = measure_command(command, {"NUMBA_CACHE_DIR": folder})
            megabytes = output.stat().st_size / 1e6
        figures = f"{cost.seconds:.1f} | {cost.seconds / unit:.1f} | {cost.peak_gb:.2f}"
        print(f"| `{preset}` | {figures} | {megabytes:.0f} |", flush=True)
        seconds, gigabytes = LIMITS[preset]
        if cost.seconds > seconds or cost.peak_gb > gigabytes:
            missed.append(f"{preset} is over its limit of {seconds:g} s and {gigabytes:g} GB.")
    print(*missed, sep="\n", file=sys.stderr)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
