"""Troubled recordings, the tracker's error, and the processor time of preparing the lines.

python benchmarks/troubles.py BENCH
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

import nora
from nora.preprocess.preparation import build_reference, prepare_lines

CASES = (
    "still moving round_field dead_columns nan_border nan_column dark_start stimulus_frames "
    "stimulus_bands ripple line_offset"
)


def open_lines(stem: Path, height: int) -> nora.Scan:
    rows = np.loadtxt(f"{stem}.csv", delimiter=",")
    return nora.Scan(tifffile.imread(f"{stem}.tif"), rows, height, 3.24)


def score_troubles(bench: Path, folder: Path) -> None:
    subprocess.run([sys.executable, bench / "troubles.py", folder], check=True)
    masks, sound = (tifffile.imread(folder / f"{name}.tif") for name in ("masks", "still"))
    for case in CASES.split():
        fit = nora.Local().fit(nora.subsample(tifffile.imread(folder / f"{case}.tif"), 10))
        assert fit.flagged is not None
        kept = ~np.any(fit.flagged, axis=1)
        found, true = (
            np.tensordot(masks, m[:][kept], ((1, 2), (1, 2))) for m in (fit.movie, sound)
        )
        r = np.mean([np.corrcoef(pair)[0, 1] for pair in zip(found, true, strict=True)])
        print(
            f"{case:16} r {r:.3f}, {fit.flagged.sum()} lines flagged, {len(fit.warnings)} warnings"
        )


def score_motion(bench: Path) -> None:
    true = -np.load(bench / "naomi" / "truth.npz")["motion"]
    for path in sorted((bench / "naomi").glob("moving_*.tif")):
        prepared = prepare_lines(open_lines(path.with_suffix(""), 150))
        assert prepared is not None
        down, right = (prepared.displacement.frames - true).std(axis=0)
        print(f"{path.stem:16} error {down:.3f} px across rows, {right:.3f} px along them")


def time_preparation(bench: Path, folder: Path) -> None:
    subprocess.run([sys.executable, bench / "paper_size.py", folder / "paper", "1000"], check=True)
    still = open_lines(folder / "paper", 400)
    # Tissue that moves down by a row shows a scan the row above.
    path = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=(1000, 2)), 8, axis=0)
    path = np.rint(2.5 * path / path.std(axis=0)).astype(int)
    lines = [np.roll(frame, by, axis=1) for frame, by in zip(still.lines, path[:, 1], strict=True)]
    moving = still.replace(lines=np.array(lines), rows=np.clip(still.rows + path[:, :1], 0, 399))
    reference = build_reference(moving.window(0, 500))
    for name, scan, given in [
        ("still", still, None),
        ("moving", moving, None),
        ("with a reference", moving, reference),
    ]:
        started = time.process_time()
        prepare_lines(scan, reference=given)
        print(f"{name:16} {time.process_time() - started:.2f} s of processor time for 1000 frames")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        score_troubles(Path(sys.argv[1]), Path(scratch))
        score_motion(Path(sys.argv[1]))
        time_preparation(Path(sys.argv[1]), Path(scratch))
