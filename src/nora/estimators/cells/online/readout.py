"""From the filter's states to traces, ΔF/F, events and spikes, in their offline units."""

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel, inner_kernel
from nora.estimators.cells.components import NEUROPIL_BASIS
from nora.estimators.cells.formulas import dff_of, light_of
from nora.estimators.cells.model import CellModel
from nora.estimators.cells.tracing.events import least_event, leniency

# An event must also exceed the filter's own error, which is large where few lines cross the cell.
_LOCAL_SIGMAS = 2.5
# Innovations add up over this many decay times, since the filter learns of a spike over several
# frames. A longer time would add up drift as well.
_RISE_DECAYS = 0.25
# A fall of the estimate takes back some of an earlier rise, which cannot be unsaid. So it is set
# against the next rises, and this share of it is kept from frame to frame.
_DEBT_KEPT = 0.5
_CELL = np.dtype(
    [
        ("source", np.int64),
        *[(name, float) for name in ("scale", "own_light", "all_light", "least_light")],
        ("least_rise", float),
        ("fast", float),  # in the frame before
        ("rise", float),  # the leaky sum of its innovations
        ("debt", float),  # zero or less
        ("armed", bool),  # whether the rise of the last event is over
    ],
    align=True,
)

_light_of, _dff_of = inner_kernel(light_of), inner_kernel(dff_of)


class Readout:
    def __init__(self, model: CellModel, states: Array, threshold: float | None) -> None:
        self._local_sigmas = _LOCAL_SIGMAS * leniency(threshold)
        self._cells = cells = np.zeros(len(model.ids), _CELL)
        self._unit, self._polarity = float(model.unit), float(model.polarity)
        state = states[model.cell_rows]
        cells["source"], cells["scale"] = model.cell_rows, model.brightness
        cells["own_light"], cells["all_light"] = model.own_light, model.all_light
        cells["least_light"] = model.least_light
        # The local neuropil can pass for a rise of the cell on top of it.
        clutter = model.neuropil_clutter(states["quiet"][model.components.rows(NEUROPIL_BASIS), 2])
        cells["least_rise"] = np.where(
            state["sparse"], least_event(state["innovation_error"], clutter, threshold), np.inf
        )
        cells["fast"], self._gain = state["fast"], 1.0

    def read(self, states: Array, gain: float, unseen: int) -> Array:
        """Return `(4, cells)`: traces, ΔF/F, events and spikes, after this many `unseen` frames."""
        out = np.zeros((4, len(self._cells)), np.float32)
        step = abs(gain - self._gain)
        _read(
            self._cells,
            states,
            gain,
            step,
            self._unit,
            self._polarity,
            unseen,
            self._local_sigmas,
            out,
        )
        self._gain = gain
        return out


@bare_kernel
def _read(
    cells: Array,
    states: Array,
    gain: float,
    gain_step: float,
    unit: float,
    sign: float,
    unseen: int,
    local_sigmas: float,
    out: Array,
) -> None:
    for index in range(len(cells)):
        cell = cells[index]
        state, scale = states[cell.source], sign * cell.scale
        resting = _light_of(cell.all_light, gain, scale, state.mean - state.fast)
        out[0, index] = unit * _light_of(cell.own_light, gain, scale, state.mean)
        out[1, index] = _dff_of(scale, state.fast, resting, gain * cell.least_light)
        innovation, cell.fast = state.fast - state.ar_coefficient * cell.fast, state.fast
        # What a step of the whole field's brightness could explain is no rise.
        innovation -= gain_step * cell.all_light / max(cell.scale, 1e-6)
        leak = (1 - state.ar_coefficient) / _RISE_DECAYS
        if unseen * leak > 1:  # what is found now may have risen at any time since
            cell.armed = False
        else:
            owed = innovation + _DEBT_KEPT * cell.debt
            out[3, index], cell.debt = unit * cell.scale * max(owed, 0.0), min(owed, -1e-100)
        cell.rise = max(max(1 - leak, 0.0) * cell.rise + innovation, 0.0) if cell.armed else 0.0
        cell.armed = cell.armed or innovation <= 0 or leak >= 1
        if cell.rise > max(cell.least_rise, local_sigmas * np.sqrt(state.variance)):
            out[2, index] = unit * cell.scale * cell.rise
            cell.armed, cell.rise = False, 0.0
