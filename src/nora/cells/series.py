"""From fitted courses to what the user gets: traces, errors, ΔF/F and events."""

from functools import partial

import numpy as np

from nora.cells.events import find_events
from nora.cells.fitting.courses import Courses
from nora.cells.fitting.projection import Evidence
from nora.cells.fitting.solver import Solver
from nora.cells.model import CellModel
from nora.core.arrays import Array
from nora.core.cells import SERIES
from nora.core.kernels import spans, thread_map
from nora.core.quantiles import row_quantiles

_VALUES_PER_TASK = 100_000
_LOOSE_SWEEPS = 2
_LOOSENESS = 10.0
_LEAST_CROSSING = 0.08  # of the precision that a typical crossing gives
_QUIET_QUANTILE = 0.2
_PEAK_QUANTILE = 0.995
# The smoother takes the other sources as known, so its variances are too small.
_OWN_DOUBT = 1.5
_SIZE_DOUBT = 0.1
# How far an event must exceed a change of the whole neuropil, of its bumps, and of other sources.
_LEAKS = np.array([[4.0], [10.0], [5.0]])


def read_series(
    model: CellModel, courses: Courses, gained: Array, solver: Solver, evidence: Evidence
) -> tuple[Array, Array]:
    """Return `(len(SERIES), cells, frames)` and each cell's SNR. The `courses` are used up.

    `gained` is the share of light that each frame has gained, or lost by bleaching.
    """
    cells, frames = len(model.ids), len(gained)
    series, snr = np.empty((len(SERIES), cells, frames), np.float32), np.empty(cells)
    tasks = spans(cells, 1 + _VALUES_PER_TASK // frames)
    clutter = _clutter(model, courses)
    thread_map(partial(_fill_fitted, model, courses, gained, clutter, series, snr), tasks)
    _loosen(courses, model.cell_courses)
    solver.sweep(evidence, courses, _LOOSE_SWEEPS, learn=False)

    def fill_raw(some: slice) -> None:
        sources = model.cell_courses[some]
        pull, precision = (
            solver.leftover(evidence, courses.mean, sources),
            evidence.coupling[sources],
        )
        typical = np.einsum("ij,ij->i", precision, precision) / (precision.sum(axis=1) + 1e-30)
        crossed = precision > _LEAST_CROSSING * typical[:, None]
        raw = np.divide(pull, precision, out=np.full_like(pull, np.nan), where=crossed)
        raw *= _column(model.polarity * model.brightness[some])
        raw += _column(model.own_light[some]) * (1 + gained)
        series[SERIES.index("raw"), some] = raw * np.float32(model.unit)

    thread_map(fill_raw, tasks)
    return series, snr


def resting_series(model: CellModel, frames: int) -> Array:
    """Return resting traces of unbounded doubt."""
    series = {name: np.zeros((len(model.ids), frames), np.float32) for name in SERIES}
    series["traces"] += model.unit * model.own_light[:, None]
    series["errors"] += model.unit * model.all_light[:, None]
    series["neuropil"] += model.origin + model.unit * (model.dark + model.all_light[:, None])
    series["neuropil"] -= series["traces"]
    series["raw"] += np.nan
    return np.array(list(series.values()))


def _clutter(model: CellModel, courses: Courses) -> Array:
    """The fit takes the neuropil under a cell as known, but it is as doubtful as its local part."""
    bumps = slice(1, len(model.bumps))
    mean, frames = courses.mean[bumps], courses.mean.shape[1]
    spread = np.einsum("ij,ij->i", mean, mean) / frames - mean.mean(axis=1) ** 2
    doubt = courses.variance[bumps].mean(axis=1) + np.maximum(spread, 0)
    clutter = np.sqrt(model.overlaps[:, bumps].power(2) @ doubt)
    return np.asarray(clutter / np.maximum(model.brightness, 1e-6))


def _fill_fitted(
    model: CellModel,
    courses: Courses,
    gained: Array,
    clutter: Array,
    series: Array,
    snr: Array,
    some: slice,
) -> None:
    """Fill in all but `raw` for `some` of the cells."""
    sources, sign = model.cell_courses[some], np.float32(model.polarity)
    traces, _, errors, neuropil, dff, events = series[:, some]
    scale, mean = _column(model.brightness[some]), courses.mean[sources]
    traces[:] = _column(model.own_light[some]) * (1 + gained) + sign * scale * mean
    fast = mean - courses.slow[sources]
    quiet, peak = row_quantiles(fast, [_QUIET_QUANTILE, _PEAK_QUANTILE])
    fast -= quiet[:, None]

    kinds = slice(1), slice(1, len(model.bumps)), slice(len(model.bumps), None)
    overlaps = model.overlaps[some]
    by_kind = np.array([overlaps[:, kind] @ courses.mean[kind] for kind in kinds])
    others = by_kind.sum(axis=0)
    other_level = _column((model.all_light - model.own_light)[some]) * (1 + gained)
    neuropil[:] = other_level + sign * others
    resting = traces - sign * scale * fast + other_level + sign * others.mean(axis=1, keepdims=True)
    least = 0.05 * np.maximum(model.all_light[some], 0.1 * (model.mean.mean() - model.dark))
    dff[:] = sign * scale * fast / np.maximum(resting, _column(least + 1e-20))

    doubt = _OWN_DOUBT**2 * courses.variance[sources] + _column(clutter[some] ** 2)
    errors[:] = np.sqrt(doubt + (_SIZE_DOUBT * fast) ** 2)
    by_kind *= _LEAKS[..., None].astype(np.float32) / np.maximum(scale, 1e-6)
    dynamics = courses.dynamics[sources]
    noises = np.hypot(dynamics["unit"], clutter[some])
    events[:] = find_events(fast, errors, by_kind, dynamics["decay"], noises)
    snr[some] = (peak - quiet) / (row_quantiles(errors, [0.5])[0] + 1e-30)
    for values in (errors, events):
        values *= scale
    for values in (traces, errors, neuropil, events):
        values *= np.float32(model.unit)
    neuropil += np.float32(model.origin + model.unit * model.dark)


def _loosen(courses: Courses, cells: Array) -> None:
    """Leave the cells free to take back what shrinkage gave the neuropil."""
    dynamics = courses.dynamics[cells]
    spare = _LOOSENESS * dynamics["unit"] ** 2 * -np.expm1(-2 / dynamics["decay"])
    courses.kick_variance[cells] += _column(spare)


def _column(values: Array) -> Array:
    return values.astype(np.float32)[:, None]
