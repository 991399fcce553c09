"""Count the simulated cells that Suite2p found. Run it in NORA's environment.

A cell is found if an ROI that no other cell has claimed agrees with it in both shape (cosine
similarity) and trace (correlation). Shape alone would match a third of the cells by chance.
docs/files.md gives the whole recipe.

Usage: python suite2p_recall.py sim.h5 results
"""

import itertools
import sys
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

import nora
from nora.io.profiles.suite2p import read_suite2p_profiles

LEAST_AGREEMENT = 0.5
NEUROPIL_WEIGHT = 0.7
# A registered movie may sit at any constant offset from the truth.
SEARCH_PX = 8


def unit_rows(weights):
    return sparse.diags_array(1 / np.sqrt(weights.power(2).sum(axis=1))) @ weights


def shape_similarity(cells, rois, shape):
    """Return `(cells, rois)` cosine similarities, at the offset where they are highest."""
    pixels = np.arange(rois.shape[1]).reshape(shape)
    offsets = itertools.product(range(-SEARCH_PX, SEARCH_PX + 1), repeat=2)
    moved = (rois[:, np.roll(pixels, offset, (0, 1)).ravel()] for offset in offsets)
    tables = ((cells @ candidate.T).toarray() for candidate in moved)
    return max(tables, key=lambda table: table.max(axis=1).sum())


def count_pairs(agrees):
    return agrees[linear_sum_assignment(agrees, maximize=True)].sum()


truth, plane = nora.open_simulation(sys.argv[1]).truth, Path(sys.argv[2], "suite2p", "plane0")
somata = np.flatnonzero(truth.scored)
found = read_suite2p_profiles(plane, accepted_only=False)
weights, shape = found.weights, found.shape
traces = np.load(plane / "F.npy") - NEUROPIL_WEIGHT * np.load(plane / "Fneu.npy")
similarity = shape_similarity(unit_rows(truth.profiles[somata]), unit_rows(weights), shape)

for name, rois in (
    ("detected", np.arange(len(traces))),
    ("accepted", read_suite2p_profiles(plane).ids),
):
    counts = []
    # The control runs the true traces backwards, so that any match is by chance.
    for true_traces in (truth.traces[somata], truth.traces[somata, ::-1]):
        correlation = np.corrcoef(true_traces, traces)[: len(somata), len(somata) :]
        counts.append(count_pairs(np.minimum(similarity, correlation)[:, rois] >= LEAST_AGREEMENT))
    print(f"{len(rois)} ROIs {name}: {counts[0]} of {len(somata)} somata ({counts[1]} by chance)")
