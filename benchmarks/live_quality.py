"""The quality of `nora.Live`, which sees no later frame, beside that of `find_cells`.

python benchmarks/live_quality.py [SET...] [--fast FOLDER]

Cells are given as outlines. On `fast` and `mouse` their model is learned on the first half, and
"second half" scores the frames that it never saw, in which some cells are silent.
`find_cells` always sees the whole scan.
A burst starts with a spike that follows 0.3 s without one. Its delay runs to the end of the frame
that has its event, if one comes within 0.3 s. An event with no spike in the 0.3 s before is false.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from cells import outlines
from measure import bench_folder
from scipy import ndimage

import nora

SETS = ("moving_comb_10", "moving_comb_20", "fast", "mouse")
LEAST_R, LEAST_PEAK = {"moving_comb_10": 0.68, "fast": 0.78}, 0.6
NEAR_S = 0.3


def open_set(name, fast):
    """Return the folder of the truth, the scan, and the frames to learn from."""
    bench = bench_folder()
    if name == "mouse":
        scan = nora.subsample(nora.open_movie(bench / "mouse/full.tif"), 10)
        return bench / "mouse", scan, scan.frames // 2
    if name == "fast":
        if not (fast / "cells.npz").exists():
            subprocess.run([sys.executable, bench / "fast.py", fast], check=True)
        scan = nora.open_scan(fast / "lines.tif", fast / "rows.csv", height=150, frame_rate_hz=240)
        return fast, scan, scan.frames // 2
    stem = bench / "naomi" / name
    scan = nora.open_scan(f"{stem}.tif", f"{stem}.csv", height=150, blur=3.24)
    return stem.parent, scan, scan.frames


def event_figures(events, trains, rate_hz, first):
    """Compare the events from frame `first` on with the spikes' times, in frames."""
    near, delays, bursts, false = NEAR_S * rate_hz, [], 0, 0
    for sizes, train in zip(events, trains, strict=True):
        train = np.sort(train[np.isfinite(train)])
        # Each frame of this set shows one moment, which lies in its middle.
        ends = np.flatnonzero(sizes[first:]) + first + 0.5
        lags = ends[:, None] - train
        follows = (lags >= 0) & (lags <= near)
        false += np.sum(~follows.any(axis=1))
        starts = (np.diff(train, prepend=-np.inf) > near) & (train >= first) & (train < len(sizes))
        bursts += starts.sum()
        delays += [
            lags[follows[:, s], s].min() for s in np.flatnonzero(starts & follows.any(axis=0))
        ]
    minutes = (events.shape[1] - first) / rate_hz / 60
    quartiles = 1e3 * np.quantile(delays, [0.25, 0.5, 0.75]) / rate_hz
    return (
        f"{np.count_nonzero(events[:, first:])} events, {false} false "
        f"({false / minutes / len(events):.2f} a minute for each of {len(events)} cells); "
        f"{len(delays)} of {bursts} bursts found, delay quartiles {quartiles.round()} ms"
    )


def as_found(cells, traces):
    profiles = cells.profiles.toarray().reshape(-1, *cells.mean_image.shape)
    return {
        "profiles": profiles,
        "traces": traces,
        "accepted": cells.accepted,
        "mean_image": cells.mean_image,
    }


def measure(name, fast, scorer):
    folder, scan, learned = open_set(name, fast)
    truth = scorer.load_truth(folder)
    profiles = truth["profiles"].astype(np.float32)
    given = profiles[truth["accepted"]] if name == "mouse" else outlines(profiles, truth["scored"])
    cells = nora.find_cells(scan.window(0, learned), given, reference=truth["mean"])
    live = nora.Live(cells)
    readings = [live.update(*frame) for frame in zip(scan.lines[:], scan.rows, strict=True)]
    traces, events = (np.array([vars(r)[key] for r in readings]).T for key in ("traces", "events"))
    found = as_found(cells, traces)
    figures = scorer.score_cells(folder, found)
    flagged = sum(reading.lost or reading.dark for reading in readings)
    print(name, "live", figures, f"{flagged} frames flagged", flush=True)
    whole = (
        cells if learned == scan.frames else nora.find_cells(scan, given, reference=truth["mean"])
    )
    print(name, "find_cells", scorer.score_cells(folder, as_found(whole, whole.traces)))
    if learned < scan.frames:
        with tempfile.TemporaryDirectory() as scratch:
            same = {key: truth[key] for key in ("mean", "profiles", "scored")}
            np.savez(Path(scratch, "cells.npz"), traces=truth["traces"][:, learned:], **same)
            for kind, own, series in (("live", cells, traces), ("find_cells", whole, whole.traces)):
                later = scorer.score_cells(Path(scratch), as_found(own, series[:, learned:]))
                print(name, f"{kind}, second half", later)
    if "spikes" in truth:
        offset = scorer.find_offset(cells.mean_image, truth["mean"].astype(np.float32))
        moved = ndimage.shift(found["profiles"], (0, *offset), order=1)
        partners = scorer.match(moved, profiles)[truth["scored"]]
        matched = events[partners[partners >= 0]], truth["spikes"][partners >= 0]
        for part, first in (("all frames", 0), ("second half", learned)):
            print(name, f"events, {part}:", event_figures(*matched, scan.frame_rate_hz, first))
    return figures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sets", nargs="*", default=SETS)
    parser.add_argument("--fast", type=Path, help="a folder that fast.py has written")
    arguments = parser.parse_args()
    sys.path.insert(0, str(bench_folder()))
    import score_cells as scorer

    with tempfile.TemporaryDirectory() as scratch:
        found = {n: measure(n, arguments.fast or Path(scratch), scorer) for n in arguments.sets}
    judged = [(found[name], least) for name, least in LEAST_R.items() if name in found]
    return int(any(each["own_r"] < least or each["peak"] < LEAST_PEAK for each, least in judged))


if __name__ == "__main__":
    sys.exit(main())
