"""Trial averages and false responders, on simulated gratings at 8x.

python benchmarks/gratings.py [--seeds 11 12 13] [--indicators jgcamp8m gcamp6s] [--cache FOLDER]
python benchmarks/gratings.py SIMULATION.h5 ...

The cells of all runs are pooled for each indicator. The targets are sizes of 0.85 to 1.15 for weak
and for strong cells, and at most 5% false responders.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import ndimage

import nora
from nora.evaluation.cell_scores import score_cells
from nora.evaluation.responses import P_VALUE, SIZED

# 32 trials, through an ordinary focus. Motion in depth has a benchmark of its own.
SETTINGS = {
    "size": 128,
    "frames": 4800,
    "speedup": 8,
    "directions": 8,
    "burst_rate_hz": 0.15,
    "psf_slow_um": 0.8,
    "psf_fast_um": 0.8,
    "psf_axial_um": 4.5,
    "power_mw": 60,
    "axial_motion": 0,
}
MEDIANS = "share_of_true_dff", "tuning_r", "orientation_error_deg", "false_response"


def simulations(arguments):
    if arguments.files:
        yield from map(nora.open_simulation, arguments.files)
        return
    for indicator in arguments.indicators:
        for seed in arguments.seeds:
            path = arguments.cache and arguments.cache / f"{indicator}_{seed}.h5"
            if path and path.exists():
                yield nora.open_simulation(path)
                continue
            simulation = nora.simulate(**SETTINGS, indicator=indicator, seed=seed)
            if path:
                nora.save_simulation(simulation, path)
            yield simulation


def outlines(truth):
    """Return the filled outlines of the visible somata, as a person would draw them."""
    profiles = truth.profiles[np.flatnonzero(truth.visible)].toarray()
    images = profiles.reshape(-1, *truth.mean_image.shape)
    return np.array([ndimage.binary_fill_holes(image > 0.3 * image.max()) for image in images])


def describe(runs):
    """Return the figures of the pooled cells of some `Responses`."""
    parts = []
    for group in SIZED:
        sizes = np.concatenate([run.sizes[run.groups[group]] for run in runs])
        parts.append(f"{group} {np.nanmedian(sizes) if len(sizes) else np.nan:.2f} ({len(sizes)})")
    quiet = np.concatenate([run.p_values[run.groups["unresponsive"]] for run in runs])
    responding, tuned = (quiet < P_VALUE).sum(axis=0)
    parts.append(f"false responders {responding}/{len(quiet)}, falsely tuned {tuned}/{len(quiet)}")
    for name in MEDIANS:
        if values := [run.figures[name] for run in runs if name in run.figures]:
            parts.append(f"{name} {np.median(values):.3g}")
    return f"{runs[0].series}: {', '.join(parts)}"


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--seeds", nargs="+", type=int, default=[11, 12, 13])
    parser.add_argument("--indicators", nargs="+", default=["jgcamp8m", "gcamp6s"])
    parser.add_argument(
        "--cells", nargs="+", choices=["given", "found"], default=["given", "found"]
    )
    parser.add_argument("--cache", type=Path, help="a folder that keeps the simulations")
    arguments, pooled = parser.parse_args(), defaultdict(list)
    if arguments.cache:
        arguments.cache.mkdir(parents=True, exist_ok=True)
    for simulation in simulations(arguments):
        truth, indicator = simulation.truth, simulation.settings["activity"]["indicator"]
        known = {"given": {"profiles": outlines(truth), "reference": truth.mean_image}, "found": {}}
        for kind in arguments.cells:
            responses = score_cells(
                nora.find_cells(simulation.scan, **known[kind]), simulation
            ).responses
            if responses:
                pooled[indicator, kind].append(responses)
                pooled["all", kind].append(responses)
            summary = describe([responses]) if responses else "no response could be scored"
            print(indicator, f"seed {truth.seed}", kind, summary, flush=True)
    print("Pooled")
    for (indicator, kind), runs in sorted(pooled.items()):
        print(indicator, kind, describe(runs))


if __name__ == "__main__":
    main()
