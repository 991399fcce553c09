"""One choice on one patch: scan it, find its cells, and score them on the fine clock."""

import warnings
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from nora.core.arrays import Array
from nora.core.errors import NoraWarning
from nora.core.records.cells import CellRecord
from nora.core.scan import Scan
from nora.evaluation.cell_scores import RECOVERED_R, match_profiles
from nora.evaluation.forecast.patch import Patch, Sweep, plan_sweep
from nora.evaluation.forecast.rig import Rig, ScanChoice
from nora.evaluation.forecast.spikes import SampledSpikes, score_spikes
from nora.evaluation.metrics import correlate_rows, pair_correlations
from nora.pipeline.cells import find_cells

_OUTLINE_LEVEL = 0.3  # of a profile's peak, which is about where a person draws the outline
_FEWEST_ROWS = 8  # the least that find_cells takes


@dataclass(frozen=True)
class Trial:
    """With `given_cells`, the somata's outlines are known, as if drawn on an ordinary image."""

    rig: Rig
    choice: ScanChoice
    seconds: float
    seed: int
    given_cells: bool = False

    def describe(self) -> dict[str, Any]:
        """Return all that decides the outcome."""
        return {"forecast": asdict(self)}


class Bench:
    """Holds one patch, so trials that share it should come together."""

    def __init__(self) -> None:
        self._patch: tuple[object, Patch] | None = None

    def measure(self, trial: Trial) -> dict[str, Any]:
        """Return the trial's figures, which `Outlook` explains, as values that JSON can hold."""
        rig, patch = trial.rig, self._patch_for(trial)
        sweep = plan_sweep(rig, trial.choice, trial.seconds, trial.seed)
        if sweep.height < _FEWEST_ROWS or not len(patch.active_cells(sweep.height)):
            return {"cells": 0}  # a crop too narrow to hold one
        scan = patch.scan(sweep, lenses=trial.choice.lenses, photons=rig.photons)
        # A lab records an ordinary image to draw cells on, or to see between fixed rows.
        has_image = trial.given_cells or trial.choice.kind == "fixed"
        reference = patch.reference(rig.photons)[: sweep.height] if has_image else None
        cells = _find(scan, patch, reference, given=trial.given_cells, moving=rig.motion > 0)
        record = score(patch, sweep, cells, tolerance_s(rig, patch))
        record["cells_recovered"] *= trial.choice.rows_covered(rig) / rig.height
        return record | {"photons": rig.photons or patch.photons}

    def _patch_for(self, trial: Trial) -> Patch:
        key = replace(trial.rig, photons=None), trial.seconds, trial.seed
        if self._patch is None or self._patch[0] != key:
            self._patch = None
            self._patch = key, Patch(*key)
        return self._patch[1]


def tolerance_s(rig: Rig, patch: Patch) -> float:
    """Return how far a detection may lie from its spike: far enough for the slowest choice."""
    return (1 / rig.frame_rate_hz(rig.height) + patch.response.width_s) / 2


def score(patch: Patch, sweep: Sweep, cells: CellRecord, tolerance: float) -> dict[str, Any]:
    """Score the active cells under a sweep. One that was not found loses its trace and spikes."""
    truth, active = patch.truth, patch.active_cells(sweep.height)
    accepted, shape = np.flatnonzero(cells.accepted), (sweep.height, patch.side)
    true_profiles = truth.profiles[:, : sweep.height * patch.side]
    partners = match_profiles(sparse.csr_array(cells.profiles)[accepted], true_profiles, shape)
    seen = partners[active] >= 0
    # A trace is timed by when the beam crossed its cell, which any lab can work out.
    times = sweep.times_s(patch.centres[active, 0]).T
    ticks = np.arange(1, truth.traces.shape[1] + 1) / patch.clock_hz
    fine, heights = np.zeros((len(active), len(ticks))), np.zeros(times.shape)
    for index in np.flatnonzero(seen):
        ours = accepted[partners[active[index]]]
        fine[index] = np.interp(ticks, times[index], cells.traces[ours])
        heights[index] = cells.series["spikes"][ours] / (np.median(cells.errors[ours]) or 1)
    fine, true = fine[seen], truth.traces[active[seen]]
    r, pair_errors = correlate_rows(fine, true), pair_correlations(fine) - pair_correlations(true)
    spikes = [patch.specimen.spike_times(cell) for cell in active]
    sampled = list(map(SampledSpikes, heights, times, spikes))
    return {
        "cells": len(active),
        "spikes": sum(map(len, spikes)),
        "cells_matched": float(seen.mean()),
        "cells_recovered": float(np.sum(r >= RECOVERED_R) / len(active)),
        "true_r": float(r.sum() / len(active)),
        **score_spikes(sampled, patch.response, ticks[-1], tolerance),
        "pair_error": float(np.sqrt(np.mean(pair_errors**2))) if len(pair_errors) else None,
    }


def _find(
    scan: Scan, patch: Patch, reference: Array | None, *, given: bool, moving: bool
) -> CellRecord:
    outlines = _outlines(patch, scan.height) if given else None
    with warnings.catch_warnings():
        # What they warn of shows in the figures, and the user made none of these scans.
        warnings.simplefilter("ignore", NoraWarning)
        return find_cells(
            scan,
            profiles=outlines,
            reference=reference,
            motion=moving,
            dimming=patch.response.polarity < 0,
        )


def _outlines(patch: Patch, height: int) -> Array:
    truth = patch.truth
    images = truth.profiles[np.flatnonzero(truth.visible)].toarray()
    bright = images > _OUTLINE_LEVEL * images.max(axis=1, keepdims=True)
    shapes = bright.reshape(-1, patch.side, patch.side)
    filled = np.array([ndimage.binary_fill_holes(shape)[:height] for shape in shapes])
    return np.asarray(filled[filled.any(axis=(1, 2))])
