"""From beliefs about the cells' courses to traces, ΔF/F and events, as in `tracing`."""

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel, inner_kernel
from nora.estimators.cells.components import NEUROPIL_BASIS
from nora.estimators.cells.formulas import dff_of, light_of
from nora.estimators.cells.model import CellModel
from nora.estimators.cells.tracing.events import event_threshold

_LOCAL_SIGMAS = 2.5
_RISE_DECAYS = 0.25
_CELL = np.dtype(
    [
        ("source", np.int64),
        *[(name, float) for name in ("scale", "own_light", "all_light", "least_light")],
        ("least_rise", float),
        ("fast", float),  # in the frame before
        ("rise", float),  # what it has gained of late
        ("armed", bool),  # whether the rise of the last event is over
    ],
    align=True,
)

_light_of, _dff_of = inner_kernel(light_of), inner_kernel(dff_of)


class Readout:
    def __init__(self, model: CellModel, beliefs: Array) -> None:
        self._cells = cells = np.zeros(len(model.ids), _CELL)
        self._unit, self._polarity = float(model.unit), float(model.polarity)
        own = beliefs[model.cell_rows]
        cells["source"], cells["scale"] = model.cell_rows, model.brightness
        cells["own_light"], cells["all_light"] = model.own_light, model.all_light
        cells["least_light"] = model.least_light
        # The local neuropil can pass for a rise of the cell on top of it.
        clutter = model.neuropil_clutter(beliefs["calm"][model.components.rows(NEUROPIL_BASIS), 2])
        cells["least_rise"] = np.where(own["sparse"], event_threshold(own["unit"], clutter), np.inf)
        cells["fast"], self._gain = own["fast"], 1.0

    def read(self, beliefs: Array, gain: float, unseen: int) -> Array:
        """Return `(3, cells)`: traces, ΔF/F and events, after this many `unseen` frames."""
        out = np.zeros((3, len(self._cells)), np.float32)
        light = gain, abs(gain - self._gain), self._unit, self._polarity
        _read(self._cells, beliefs, *light, unseen, out)
        self._gain = gain
        return out


@bare_kernel
def _read(
    cells: Array,
    beliefs: Array,
    gain: float,
    gain_step: float,
    unit: float,
    sign: float,
    unseen: int,
    out: Array,
) -> None:
    for index in range(len(cells)):
        cell = cells[index]
        own, scale = beliefs[cell.source], sign * cell.scale
        resting = _light_of(cell.all_light, gain, scale, own.mean - own.fast)
        out[0, index] = unit * _light_of(cell.own_light, gain, scale, own.mean)
        out[1, index] = _dff_of(scale, own.fast, resting, gain * cell.least_light)
        kick, cell.fast = own.fast - own.persistence * cell.fast, own.fast
        # What a step of the whole field's brightness could explain is no rise.
        kick -= gain_step * cell.all_light / max(cell.scale, 1e-6)
        fading = (1 - own.persistence) / _RISE_DECAYS
        if unseen * fading > 1:  # what is found now may have risen at any time since
            cell.armed = False
        cell.rise = max(max(1 - fading, 0.0) * cell.rise + kick, 0.0) if cell.armed else 0.0
        cell.armed = cell.armed or kick <= 0 or fading >= 1
        if cell.rise > max(cell.least_rise, _LOCAL_SIGMAS * np.sqrt(own.variance)):
            out[2, index] = unit * cell.scale * cell.rise
            cell.armed, cell.rise = False, 0.0
