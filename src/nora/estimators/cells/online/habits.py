"""What the recording that the cells came from says of how the next one will behave."""

from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.records.cells import CellRecord
from nora.estimators.cells.formulas import QUIET_QUANTILE
from nora.estimators.cells.model import CellModel

_SURVEYED_FRAMES = 3000
_MOST_SHARED_WOBBLE = 0.2
_DETAIL_PX = 3


@dataclass(frozen=True)
class Habits:
    """Light is on the model's scale, above darkness.

    Attributes:
        rests: `(footprints,)`, where each cell's course lay while it was quiet; NaN for the others.
        least_light: `(height, width)`, the mean light with each cell at the dim end of its range.
        own_wobble, shared_wobble: The shares by which the cells' activity, and the neuropil's,
            changed the light of the whole field.
        flicker: The power of the detail that activity adds, over that of the mean image.
        step_px: The RMS of the tissue's step from frame to frame, which is 0 if it stood still.
    """

    rests: Array
    least_light: Array
    own_wobble: float
    shared_wobble: float
    flicker: float
    step_px: float

    @classmethod
    def of(cls, cells: CellRecord, model: CellModel) -> "Habits":
        traces, around = (
            cells.series[name][:, :_SURVEYED_FRAMES] / model.unit for name in ("traces", "neuropil")
        )
        seen = model.brightness > 0
        courses = (traces - model.own_light[:, None])[seen] / model.brightness[seen, None]
        sources, footprints = model.cell_rows[seen], model.footprints
        quiet = np.quantile(model.polarity * courses, QUIET_QUANTILE, axis=1)
        rests = np.full(len(footprints), np.nan)
        rests[sources] = quiet

        light = np.asarray(model.mean - model.dark, np.float32)
        least, (shares, details) = light.copy(), np.zeros((2, len(sources)))
        for cell, footprint in enumerate(footprints[source] for source in sources):
            least[footprint.box] += min(model.polarity * quiet[cell], 0) * footprint.values
            shares[cell] = np.vdot(footprint.values, light[footprint.box])
            details[cell] = _detail(footprint.widened(_DETAIL_PX, model.shape).values)
        flicker = float(details @ courses.var(axis=1)) / (_detail(light) + 1e-30)
        own = float(np.std(shares @ courses)) / (float(np.vdot(light, light)) + 1e-30)
        behind = float(np.sum(model.all_light - model.own_light))
        shared = float(around.sum(axis=0).std()) / behind if behind > 0 else 0.0
        wobbles = own, min(shared, _MOST_SHARED_WOBBLE)

        steps = np.zeros(1) if cells.shifts is None else np.diff(cells.shifts, axis=0)
        return cls(
            rests, np.maximum(least, np.minimum(light, 0)), *wobbles, flicker, float(steps.std())
        )


def _detail(image: Array) -> float:
    return float(np.sum((image[:, _DETAIL_PX:] - image[:, :-_DETAIL_PX]) ** 2))
