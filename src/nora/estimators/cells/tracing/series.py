"""From fitted courses to what the user gets: traces, errors, ΔF/F and events."""

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import spans, thread_map
from nora.core.compute.quantiles import row_quantiles
from nora.estimators.cells.components import NEUROPIL_BASIS, TracePrior
from nora.estimators.cells.formulas import QUIET_QUANTILE, dff_of, light_of
from nora.estimators.cells.model import CellModel
from nora.estimators.cells.tracing.courses import Courses
from nora.estimators.cells.tracing.events import event_threshold, find_events
from nora.estimators.cells.tracing.projection import Evidence
from nora.estimators.cells.tracing.solver import Solver

_VALUES_PER_TASK = 100_000
_LOOSE_SWEEPS = 2
_LOOSENESS = 10.0
_LEAST_CROSSING = 0.08  # of the precision that a typical crossing gives
_PEAK_QUANTILE = 0.995
# The smoother takes the other sources as known, so its variances are too small.
_OWN_DOUBT = 1.5
_SIZE_DOUBT = 0.1
# An event must exceed this many times the change of another component's light under the cell. The
# fit shrinks pooled traces most, so their fitted change understates the true one most.
_LEAKS = {TracePrior.GAUSSIAN: 4.0, TracePrior.POOLED: 10.0, TracePrior.SPARSE: 5.0}


def read_series(
    model: CellModel, courses: Courses, gained: Array, solver: Solver, evidence: Evidence
) -> tuple[dict[str, Array], Array]:
    """Return each `(cells, frames)` series by its name, and each cell's SNR.

    `gained` is `(frames,)`, the field's relative change of brightness, which bleaching makes
    negative. The `courses` are overwritten.
    """
    cells, frames = len(model.ids), len(gained)
    # With no cells, one empty task still gives the names.
    tasks = spans(max(cells, 1), 1 + _VALUES_PER_TASK // frames)
    series, snr = dict[str, Array](), np.empty(cells)
    clutter = _clutter(model, courses)

    def store(some: slice, found: dict[str, Array]) -> None:
        for name, values in found.items():
            series.setdefault(name, np.empty((cells, frames), np.float32))[some] = values

    def read_fitted(some: slice) -> None:
        found, snr[some] = _fitted_series(model, courses, 1 + gained, clutter[some], some)
        store(some, found)

    def read_raw(some: slice) -> None:
        store(some, {"raw": _raw_series(model, courses, 1 + gained, solver, evidence, some)})

    thread_map(read_fitted, tasks)
    _loosen(courses, model.cell_rows)
    solver.sweep(evidence, courses, _LOOSE_SWEEPS, learn=False)
    thread_map(read_raw, tasks)
    return series, snr


def resting_series(model: CellModel, frames: int) -> dict[str, Array]:
    """Return the series of cells that were not seen: at rest, with errors as large as the light."""
    own, everything = model.unit * model.own_light, model.unit * model.all_light
    levels = {
        "traces": own,
        "raw": np.full_like(own, np.nan),
        "errors": everything,
        "neuropil": model.origin + model.unit * model.dark + everything - own,
        "dff": np.zeros_like(own),
        "events": np.zeros_like(own),
    }
    return {name: np.repeat(_column(level), frames, axis=1) for name, level in levels.items()}


def _clutter(model: CellModel, courses: Courses) -> Array:
    """Return the `(cells,)` error that the local neuropil adds, which the fit takes as known."""
    basis = model.components.rows(NEUROPIL_BASIS)
    mean, frames = courses.mean[basis], courses.mean.shape[1]
    over_time = np.einsum("ij,ij->i", mean, mean) / frames - mean.mean(axis=1) ** 2
    return model.neuropil_clutter(courses.variance[basis].mean(axis=1) + np.maximum(over_time, 0))


def _fitted_series(
    model: CellModel, courses: Courses, gain: Array, clutter: Array, some: slice
) -> tuple[dict[str, Array], Array]:
    """Return all series but `raw` for `some` of the cells, and their SNR."""
    rows, sign, unit = model.cell_rows[some], np.float32(model.polarity), np.float32(model.unit)
    scale, mean = _column(model.brightness[some]), courses.mean[rows]
    own_light, all_light = _column(model.own_light[some]), _column(model.all_light[some])
    fast = mean - courses.slow[rows]
    quiet, peak = row_quantiles(fast, [QUIET_QUANTILE, _PEAK_QUANTILE])
    fast -= quiet[:, None]

    overlaps, components = model.overlaps[some], model.components
    parts = [components.rows(component.name) for component in components]
    by_component = np.array([overlaps[:, part] @ courses.mean[part] for part in parts])
    others = by_component.sum(axis=0)
    neuropil = light_of(all_light - own_light, gain, sign, others)
    resting = light_of(all_light, gain, sign * scale, mean - fast)
    resting += sign * others.mean(axis=1, keepdims=True)

    variance = _OWN_DOUBT**2 * courses.variance[rows] + _column(clutter**2)
    errors = np.sqrt(variance + (_SIZE_DOUBT * fast) ** 2)
    leaks = np.array([_LEAKS[component.prior] for component in components], np.float32)
    by_component *= leaks[:, None, None] / np.maximum(scale, 1e-6)
    dynamics = courses.dynamics[rows]
    least = event_threshold(dynamics["unit"], clutter, dynamics["decay"])
    series = {
        "traces": unit * light_of(own_light, gain, sign * scale, mean),
        "errors": unit * scale * errors,
        "neuropil": unit * neuropil + np.float32(model.origin + model.unit * model.dark),
        "dff": dff_of(sign * scale, fast, resting, _column(model.least_light[some])),
        "events": unit * scale * find_events(fast, errors, by_component, dynamics["decay"], least),
    }
    return series, (peak - quiet) / (row_quantiles(errors, [0.5])[0] + 1e-30)


def _raw_series(
    model: CellModel, courses: Courses, gain: Array, solver: Solver, evidence: Evidence, some: slice
) -> Array:
    """Return each frame's least-squares trace given all other traces, or NaN if lines miss it."""
    rows = model.cell_rows[some]
    pull, precision = solver.leftover(evidence, courses.mean, rows), evidence.coupling[rows]
    typical = np.einsum("ij,ij->i", precision, precision) / (precision.sum(axis=1) + 1e-30)
    crossed = precision > _LEAST_CROSSING * typical[:, None]
    raw = np.divide(pull, precision, out=np.full_like(pull, np.nan), where=crossed)
    scale = _column(model.polarity * model.brightness[some])
    light = light_of(_column(model.own_light[some]), gain, scale, raw)
    return np.asarray(np.float32(model.unit) * light)


def _loosen(courses: Courses, cells: Array) -> None:
    """Leave the cells free to take back what shrinkage gave the neuropil."""
    dynamics = courses.dynamics[cells]
    spare = _LOOSENESS * dynamics["unit"] ** 2 * -np.expm1(-2 / dynamics["decay"])
    courses.kick_variance[cells] += _column(spare)


def _column(values: Array) -> Array:
    return values.astype(np.float32)[:, None]
