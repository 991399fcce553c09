"""Fit the weights of the cell classifier on simulated and painted tissue, and print them.

python benchmarks/cells_classifier.py [FOLDER]

The folder keeps the prepared recordings for the next run.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
from painted_tissue import paint
from scipy import ndimage, optimize, special

import nora
from nora.estimators.cells.detection.classifier import ACCEPTED_FROM, WEIGHTS
from nora.estimators.cells.detection.learning import Learner, ScanScale
from nora.estimators.cells.footprint import to_matrix
from nora.estimators.cells.settings import CellSettings
from nora.preprocess.motion.alignment import image_offset
from nora.preprocess.preparation import prepare_lines

ORDINARY = {"psf_slow_um": 0.8, "psf_fast_um": 0.8, "psf_axial_um": 4.5, "power_mw": 60}
SETTINGS = [
    {"speedup": 20},
    {"speedup": 10},
    {"speedup": 10, "axial_motion": 0, "labelled_share": 0.15},
    {"speedup": 8, "pixel_size_um": 1.7, "size": 96, "labelled_share": 0.3},
    {"speedup": 8, "indicator": "jgcamp8m", "burst_rate_hz": 0.5, "frame_rate_hz": 60},
    {"speedup": 10, "indicator": "gcamp6s", "dwell_us": 0.15, "frame_rate_hz": 15, "motion": 0},
    {"speedup": 5, "indicator": "jgcamp8s", "dwell_us": 0.09, "axial_motion": 0},
    {"speedup": 12, "indicator": "naomi_gcamp6s", "labelled_share": 0.4, "axial_motion": 0.5},
    {"speedup": 10, "indicator": "jgcamp8m", "dwell_us": 0.05, "labelled_share": 0.05, "motion": 0},
    ORDINARY
    | {"speedup": 1, "indicator": "gcamp6s", "size": 96, "frames": 1200, "axial_motion": 0},
    ORDINARY | {"speedup": 1, "indicator": "jgcamp8m", "size": 96, "frames": 1200},
    ORDINARY | {"speedup": 8, "indicator": "gcamp6s", "frames": 2400, "axial_motion": 0},
    ORDINARY | {"speedup": 4, "indicator": "jgcamp8m", "frames": 1800, "axial_motion": 0.5},
    *(
        {"painted": kind, "speedup": speedup}
        for kind in ("sparse", "sparse", "packed", "dendrites", "zoomed", "mixed")
        for speedup in (2, 10)
    ),
]
LEAST_OVERLAP = 0.6
RIDGE = 1.0


def record(seed, settings):
    """Return prepared lines, their pixel size, and the true profiles with the image under them."""
    if "painted" in settings:
        movie, profiles = paint(settings["painted"], seed)
        scan = nora.subsample(movie, settings["speedup"])
        return prepare_lines(scan), None, profiles, movie.mean(axis=0)
    simulation = nora.simulate(**{"size": 128, "frames": 700, "seed": seed} | settings)
    scan, truth = simulation.scan, simulation.truth
    profiles = truth.profiles.toarray().reshape(-1, *truth.mean_image.shape)
    return prepare_lines(scan), scan.pixel_size_um, profiles, truth.mean_image


def kept_record(seed, settings):
    if len(sys.argv) < 2:
        return record(seed, settings)
    if not (path := Path(sys.argv[1]) / f"{seed}.pickle").exists():
        path.write_bytes(pickle.dumps(record(seed, settings)))
    return pickle.loads(path.read_bytes())


def examples(seed, settings):
    """Return each found source's features, and whether it is a true soma or process."""
    prepared, pixel_size_um, true, true_mean = kept_record(seed, settings)
    mean, shape = prepared.lines.mean_image(), true_mean.shape
    learner = Learner(prepared, mean, None, CellSettings(), ScanScale(pixel_size_um, None))
    profiles, features = learner.features()
    offset, _ = image_offset(mean, true_mean, 8)
    true = ndimage.shift(true, (0, *offset), order=1)
    found = to_matrix(profiles, shape).toarray().reshape(-1, *shape)
    overlap = unit(found) @ unit(true).T
    ours, theirs = optimize.linear_sum_assignment(-overlap * (overlap >= LEAST_OVERLAP))
    return features, np.isin(np.arange(len(found)), ours[overlap[ours, theirs] >= LEAST_OVERLAP])


def unit(images):
    flat = ndimage.gaussian_filter(images, (0, 1.5, 1.5)).reshape(len(images), -1)
    return flat / (np.linalg.norm(flat, axis=1, keepdims=True) + 1e-12)


def fit(sets):
    features, labels = map(np.concatenate, zip(*sets, strict=True))
    weights = np.zeros(features.shape[1])
    for _ in range(20):
        fitted = special.expit(features @ weights)
        curvature = features.T * (fitted * (1 - fitted)) @ features + RIDGE * np.eye(len(weights))
        weights += np.linalg.solve(curvature, features.T @ (labels - fitted) - RIDGE * weights)
    return weights


def main():
    sets = [examples(100 + index, settings) for index, settings in enumerate(SETTINGS)]
    for index, (features, labels) in enumerate(sets):
        weights = fit(sets[:index] + sets[index + 1 :])
        accepted = special.expit(features @ weights) >= ACCEPTED_FROM
        right = np.sum(accepted & labels)
        print(
            f"Left out {SETTINGS[index]}: {right} of {labels.sum()} cells accepted, and "
            f"{accepted.sum() - right} of {np.sum(~labels)} other sources"
        )
    for name, weight in zip(WEIGHTS, fit(sets), strict=True):
        print(f'    "{name}": {weight:.2f},')


if __name__ == "__main__":
    main()
