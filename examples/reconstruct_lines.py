"""Reconstruct recorded lines, and write the movie and its report.

python reconstruct_lines.py LINES.tif ROWS.csv HEIGHT BLUR_PX
"""

import sys

import numpy as np

import nora


def main(lines_path: str, schedule_path: str, height: str, blur_px: str) -> None:
    lines = nora.open_movie(lines_path)
    rows = np.loadtxt(schedule_path, delimiter=",")
    result = nora.reconstruct(nora.Scan(lines, rows, height=int(height), blur=float(blur_px)))
    print(f"Largest shift: {np.abs(result.shifts).max():.1f} pixels")
    result.save("movie.tif", dtype="int16")  # the type that Suite2p works in
    print(nora.write_report("report.html", result).headline)


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    main(*sys.argv[1:])
