"""Baseline, activity and motion statistics of the training recording, for the online filter."""

from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.records.cells import CellRecord
from nora.estimators.cells.formulas import QUIET_QUANTILE
from nora.estimators.cells.model import CellModel

# Enough for these statistics, and it keeps the start quick after a long recording.
_SURVEYED_FRAMES = 3000
# Over a nearly dark background, the coefficient of variation would be arbitrarily large.
_MOST_NEUROPIL_CV = 0.2
# Detail is the difference over this many columns, much as the motion tracker's high-pass sees it.
_DETAIL_PX = 3


@dataclass(frozen=True)
class TrainingStatistics:
    """Light is on the model's scale, above darkness.

    Attributes:
        resting_levels: `(footprints,)`, each cell's trace while it was quiet; NaN for the others.
        least_light: `(height, width)`, the mean light with each cell at the dim end of its range.
        cell_cv, neuropil_cv: The coefficients of variation of the whole field's light that the
            cells and the neuropil caused.
        flicker: The power of the detail that activity adds, over that of the mean image.
        step_px: The RMS of the tissue's step from frame to frame, which is 0 if it stood still.
    """

    resting_levels: Array
    least_light: Array
    cell_cv: float
    neuropil_cv: float
    flicker: float
    step_px: float

    @classmethod
    def of(cls, cells: CellRecord, model: CellModel) -> "TrainingStatistics":
        traces, around = (
            cells.series[name][:, :_SURVEYED_FRAMES] / model.unit for name in ("traces", "neuropil")
        )
        seen = model.brightness > 0
        fitted = (traces - model.own_light[:, None])[seen] / model.brightness[seen, None]
        sources, footprints = model.cell_rows[seen], model.footprints
        quiet = np.quantile(model.polarity * fitted, QUIET_QUANTILE, axis=1)
        resting_levels = np.full(len(footprints), np.nan)
        resting_levels[sources] = quiet

        light = np.asarray(model.mean - model.dark, np.float32)
        least, (shares, details) = light.copy(), np.zeros((2, len(sources)))
        for cell, footprint in enumerate(footprints[source] for source in sources):
            least[footprint.box] += min(model.polarity * quiet[cell], 0) * footprint.values
            shares[cell] = np.vdot(footprint.values, light[footprint.box])
            details[cell] = _detail(footprint.widened(_DETAIL_PX, model.shape).values)
        flicker = float(details @ fitted.var(axis=1)) / (_detail(light) + 1e-30)
        own = float(np.std(shares @ fitted)) / (float(np.vdot(light, light)) + 1e-30)
        behind = float(np.sum(model.all_light - model.own_light))
        shared = float(around.sum(axis=0).std()) / behind if behind > 0 else 0.0
        cvs = own, min(shared, _MOST_NEUROPIL_CV)

        steps = np.zeros(1) if cells.shifts is None else np.diff(cells.shifts, axis=0)
        return cls(
            resting_levels,
            np.maximum(least, np.minimum(light, 0)),
            *cvs,
            flicker,
            float(steps.std()),
        )


def _detail(image: Array) -> float:
    return float(np.sum((image[:, _DETAIL_PX:] - image[:, :-_DETAIL_PX]) ** 2))
