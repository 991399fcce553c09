"""Noticing several fields or planes that take turns in a scan that was said to hold one."""

import numpy as np

from nora.core.arrays import Array
from nora.core.records.diagnostic import Diagnostic
from nora.diagnostics.rules import diagnose
from nora.preprocess.placement import PlacedLines

_MOST_FIELDS = 32
_MOST_VISITS = 48
_MOST_ROWS = 128
_FEWEST_PAIRS = 30  # for a mean that is roughly Gaussian
# Visits to one field stay more alike than this, even if its activity is periodic.
_MOST_LIKENESS = 0.6
# Pairs share visits, so their standard error is too small, and the bar is set high.
_SIGMAS = 10.0


def check_fields(detail: PlacedLines) -> list[Diagnostic]:
    fields = count_fields(detail)
    return [] if fields == 1 else [diagnose("interleaved_fields", fields=fields)]


def count_fields(detail: PlacedLines) -> int:
    """Return the number of interleaved fields: the period at which visits to a row correlate."""
    apart, likeness = _compare_visits(detail)
    best, strongest = 1, _SIGMAS
    for period in range(2, _MOST_FIELDS + 1):
        in_turn = apart % period == 0
        same, other = likeness[in_turn], likeness[~in_turn]
        if min(len(same), len(other)) < _FEWEST_PAIRS:
            continue
        error = likeness.std() * np.sqrt(1 / len(same) + 1 / len(other)) + 1e-12
        strength = (same.mean() - other.mean()) / error
        if strength > strongest and other.mean() < _MOST_LIKENESS * same.mean():
            best, strongest = period, strength
    return best


def _compare_visits(detail: PlacedLines) -> tuple[Array, Array]:
    """Return how many frames lie between two visits to one path, and how well they correlate."""
    path = 2 * np.rint(detail.row).astype(np.int64) + (detail.slope < 0)
    by_path = np.argsort(path, kind="stable")
    groups = np.split(by_path, np.flatnonzero(np.diff(path[by_path])) + 1)
    apart, likeness = [], []
    for group in groups[:: -(-len(groups) // _MOST_ROWS)]:
        visits = group[:_MOST_VISITS]
        values = detail.values[visits]
        unit = values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-12)
        gaps = detail.frame[visits] - detail.frame[visits, None]
        apart.append(gaps[gaps > 0])
        likeness.append((unit @ unit.T)[gaps > 0])
    return np.concatenate(apart), np.concatenate(likeness)
