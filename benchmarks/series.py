"""Spikes against the true ones and against OASIS, the size of ΔF/F, and the effect of batches.

python benchmarks/series.py [spikes] [fast] [dff] [batches] [--cache FOLDER]

`fast` needs the `oasis-deconv` package. It is under the GPL, so install it for this script alone.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import gratings
import numpy as np
from measure import bench_folder
from scipy import ndimage

import nora

MINUTES = {"jgcamp8m": "m0", "gcamp6s": "s0"}
GRATINGS = ("jgcamp8m",)
FAST_SIGMAS_MS = 5, 10, 50


def matched(cells, folder):
    """Return the indices of the cells that match scored true ones, and those ones' spikes."""
    sys.path.insert(0, str(bench_folder()))
    import score_cells as scorer

    truth, accepted = scorer.load_truth(folder), np.flatnonzero(cells.accepted)
    offset = scorer.find_offset(cells.mean_image, truth["mean"].astype("f4"))
    images = cells.profiles[accepted].toarray().reshape(-1, *cells.mean_image.shape)
    images = ndimage.shift(images.astype("f4"), (0, *offset), order=1)
    partner = scorer.match(images, truth["profiles"].astype("f4"))[truth["scored"]]
    if "spike_counts" in truth:
        counts = truth["spike_counts"]
    else:
        edges = np.arange(cells.frames + 1) - 0.5
        counts = np.array([np.histogram(t[np.isfinite(t)], edges)[0] for t in truth["spikes"]])
    kept = (partner >= 0) & counts.any(axis=1)
    return accepted[partner[kept]], counts[kept]


def correlation(ours, theirs, sigma_frames, lag=0):
    """Return the mean correlation of two sets of smoothed series, if ours are `lag` frames late."""
    smoothed = (
        ndimage.gaussian_filter1d(np.asarray(x, float), sigma_frames) for x in (ours, theirs)
    )
    rows = [
        np.corrcoef(np.roll(a, -lag), b)[0, 1] if a.any() else 0
        for a, b in zip(*smoothed, strict=True)
    ]
    return round(float(np.mean(rows)), 3)


def best_lag(ours, theirs, sigma_frames):
    return max(range(-8, 9), key=lambda lag: correlation(ours, theirs, sigma_frames, lag))


def minutes(cache, indicator):
    if not (folder := cache / MINUTES[indicator]).exists():
        command = [sys.executable, bench_folder() / "minutes.py", folder, "0", indicator, "0"]
        subprocess.run(command, check=True)
    return folder


def spikes(cache):
    for indicator in MINUTES:
        folder = minutes(cache, indicator)
        full = nora.subsample(nora.open_movie(folder / "full.tif"), 1).replace(frame_rate_hz=30)
        for name, scan in {"every line": full, "8x": nora.open_scan(folder / "scan.h5")}.items():
            cells = nora.find_cells(scan)
            ours, true = matched(cells, folder)
            live = nora.Live(cells)
            found = {"spikes": cells.spikes, "events": cells.events}
            found["live"] = np.transpose(
                [live.update(*frame).spikes for frame in zip(scan.lines, scan.rows, strict=True)]
            )
            figures = {
                key: (correlation(values[ours], true, 1.5), best_lag(values[ours], true, 1.5))
                for key, values in found.items()
            }
            print(indicator, name, len(ours), "cells; correlation and lag:", figures, flush=True)


def fast(cache):
    from oasis.functions import deconvolve

    if not (folder := cache / "fast").exists():
        subprocess.run([sys.executable, bench_folder() / "fast.py", folder], check=True)
    scan = nora.open_scan(folder / "lines.tif", folder / "rows.csv", height=150, frame_rate_hz=240)
    cells = nora.find_cells(scan)
    ours, true = matched(cells, folder)
    raw = np.where(np.isnan(cells.raw), cells.traces, cells.raw)[ours].astype(float)
    decays = np.exp(-1 / cells.decay_frames[ours])
    pooled = np.exp(-1 / cells.provenance["details"]["spike_decay_frames"])
    settings = {
        "OASIS, AR(1)": [(None,)] * len(raw),
        "OASIS, AR(2)": [(None, None)] * len(raw),
        "OASIS, given each cell's decay": [(decay,) for decay in decays],
        "OASIS, given the spikes' decay": [(pooled,)] * len(raw),
    }
    found = {"spikes": cells.spikes[ours]} | {
        name: [deconvolve(y, g=g, penalty=1)[1] for y, g in zip(raw, gs, strict=True)]
        for name, gs in settings.items()
    }
    for name, values in found.items():
        figures = {ms: correlation(values, true, 0.24 * ms) for ms in FAST_SIGMAS_MS}
        print("fast", len(ours), "cells,", name, figures, "lag", best_lag(values, true, 2.4))


def dff(cache):
    """Regress each trial-averaged form of ΔF/F on the cell's own, whose F has no neuropil in it."""
    for indicator in GRATINGS:
        slopes = {"dff": [], "raw_dff": [], "(raw - baseline) / baseline": []}
        for seed in (11, 12):
            if not (path := cache / f"{indicator}_{seed}.h5").exists():
                made = nora.simulate(**gratings.SETTINGS, indicator=indicator, seed=seed)
                nora.save_simulation(made, path)
            simulation = nora.open_simulation(path)
            truth, stimulus = simulation.truth, simulation.truth.stimulus
            known = {"profiles": gratings.outlines(truth), "reference": truth.mean_image}
            cells = nora.find_cells(simulation.scan, **known)
            true = truth.traces[truth.visible]
            true = tuning(true / np.quantile(true, 0.1, axis=1, keepdims=True), stimulus)
            chosen = (truth.scored & stimulus.excited)[truth.visible] & (true.max(axis=1) > 0.1)
            forms = cells.dff, cells.raw_dff, (cells.raw - cells.baseline) / cells.baseline
            for found, form in zip(slopes.values(), forms, strict=True):
                found += list(((tuning(form, stimulus) * true).sum(1) / (true**2).sum(1))[chosen])
        for name, found in slopes.items():
            quartiles = np.quantile(found, [0.25, 0.5, 0.75]).round(2)
            print(indicator, len(found), "cells,", name, "quartiles", quartiles, flush=True)


def tuning(series, stimulus):
    """Return `(cells, directions)`: the mean during a grating, less that in the second before."""
    trials = np.array(
        [
            np.nanmean(series[:, start:stop], 1) - np.nanmean(series[:, start - 30 : start], 1)
            for start, stop in stimulus.trial_frames
        ]
    )
    directions = range(len(stimulus.directions_deg))
    return np.transpose([trials[stimulus.trial_direction == d].mean(axis=0) for d in directions])


def batches(cache):
    """Trace the same given cells in batches of 300 frames and of 4,500."""
    folder = minutes(cache, "jgcamp8m")
    scan, truth = nora.open_scan(folder / "scan.h5"), np.load(folder / "cells.npz")
    images = truth["profiles"][truth["scored"]]
    masks = np.array([ndimage.binary_fill_holes(image > 0.3 * image.max()) for image in images])
    short, long = (
        nora.find_cells(scan, masks, reference=truth["mean"], batch_frames=frames)
        for frames in (300, 6000)
    )
    for name, sigma in {"traces": 0.1, "dff": 0.1, "spikes": 1.5, "events": 1.5}.items():
        ours, theirs = getattr(short, name), getattr(long, name)
        used = ours.any(axis=1) & theirs.any(axis=1)
        ratio = np.median(ours[used].std(axis=1) / theirs[used].std(axis=1))
        print(
            name, "correlation", correlation(ours[used], theirs[used], sigma), f"size {ratio:.3f}"
        )
    light = long.baseline + long.neuropil.mean(axis=1, keepdims=True)
    apart = np.sqrt(np.mean(((short.baseline - long.baseline) / light) ** 2))
    print(
        f"baselines differ by {apart:.3f} of the light; events",
        *(np.count_nonzero(each.events) for each in (short, long)),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (spikes, fast, dff, batches)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the recordings")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    with tempfile.TemporaryDirectory() as scratch:
        for part in arguments.parts or parts:
            parts[part](arguments.cache or Path(scratch))
