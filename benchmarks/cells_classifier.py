"""Fit the weights of the cell classifier on simulated tissue, and print them.

python benchmarks/cells_classifier.py
"""

import numpy as np
from scipy import ndimage, optimize, special

import nora
from nora.estimators.cells.detection.classifier import ACCEPTED_FROM, WEIGHTS
from nora.estimators.cells.detection.learning import Learner
from nora.estimators.cells.footprint import to_matrix
from nora.preprocess.motion.alignment import image_offset
from nora.preprocess.preparation import prepare_lines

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
]
LEAST_OVERLAP = 0.6
RIDGE = 1.0


def examples(seed, settings):
    """Return each found source's features, and whether it is a true soma or dendrite."""
    simulation = nora.simulate(**{"size": 128, "frames": 700, "seed": seed} | settings)
    scan, truth = simulation.scan, simulation.truth
    prepared = prepare_lines(scan)
    mean, shape = prepared.lines.mean_image(), scan.movie_shape[1:]
    profiles, features = Learner(prepared, mean, None, scan.pixel_size_um, None).features()
    offset, _ = image_offset(mean, truth.mean_image, 8)
    true = ndimage.shift(truth.profiles.toarray().reshape(-1, *shape), (0, *offset), order=1)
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
