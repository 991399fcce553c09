"""Fixed rows against a comb, on simulated tissue and on a real recording.

python benchmarks/fixed_rows.py [simulated] [mouse]
"""

import sys
import warnings
from collections import defaultdict
from itertools import product

import numpy as np
from cells import outlines
from measure import bench_folder

import nora
from nora.evaluation.cell_scores import score_cells

SIZE = 112  # a multiple of each spacing
FIELDS = {301: "jgcamp8m", 302: "gcamp6s", 303: "gcamp6f", 304: "jgcamp8m", 305: "jgcamp8s"}
SPACINGS_UM = 4, 7
SCANS = {
    "comb": {},
    "level": {"pattern": "fixed"},
    "tilted": {"pattern": "fixed", "ramp": True},
}


def simulated():
    """Print `true_r` with given cells and an ordinary focus, for each field and on average."""
    figures = defaultdict(list)
    for seed, indicator in FIELDS.items():
        specimen = nora.Specimen(seed=seed, size=SIZE, frames=600, indicator=indicator)
        for spacing, motion, name in product(SPACINGS_UM, (0, 1), SCANS):
            simulation = specimen.simulate(
                speedup=spacing, motion=motion, psf_slow_um=1.15, **SCANS[name]
            )
            truth = simulation.truth
            masks = outlines(truth.profiles.toarray().reshape(-1, SIZE, SIZE), truth.scored)
            cells = nora.find_cells(simulation.scan, masks, reference=truth.mean_image)
            figures[spacing, motion, name].append(score_cells(cells, simulation).figures["true_r"])
    for (spacing, motion, name), values in figures.items():
        state = "moving" if motion else "still"
        print(f"{spacing} um, {state}, {name}: {np.mean(values):.3f}", np.round(values, 2))


def mouse():
    folder = bench_folder() / "mouse"
    sys.path.insert(0, str(bench_folder()))
    import score_cells as scorer

    truth, movie = scorer.load_truth(folder), nora.open_movie(folder / "full.tif")
    masks = truth["profiles"].astype(np.float32)[truth["accepted"]]
    known = {
        "given": {"profiles": masks, "reference": truth["mean"]},
        "masks alone": {"profiles": masks},
        "found": {},
    }
    for speedup, pattern, kind in product((4, 8, 16), ("comb", "fixed"), known):
        cells = nora.find_cells(nora.subsample(movie, speedup, pattern), **known[kind])
        found = {key: getattr(cells, key) for key in ("traces", "accepted", "mean_image")}
        found["profiles"] = cells.profiles.toarray().reshape(-1, *cells.mean_image.shape)
        scores = scorer.score_cells(folder, found) | {"most_dff": round(float(cells.dff.max()), 1)}
        print(f"{speedup}x, {pattern}, {kind}:", scores, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", nora.NoraWarning)
    parts = {"simulated": simulated, "mouse": mouse}
    for part in sys.argv[1:] or parts:
        parts[part]()
