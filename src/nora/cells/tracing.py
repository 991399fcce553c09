"""The cells' activity in one batch of lines, given the model."""

from dataclasses import dataclass

import numpy as np

from nora.cells.checking import Checked, check_fit
from nora.cells.events import find_events
from nora.cells.fitting.courses import Courses, Solver
from nora.cells.fitting.fading import take_fading
from nora.cells.fitting.projection import Evidence, Layout
from nora.cells.fitting.regression import splat, take_mean
from nora.cells.fitting.samples import Samples, scaled_lines
from nora.cells.model import CellModel
from nora.core.arrays import Array
from nora.core.cells import SERIES
from nora.recovery.local.check import choose_used
from nora.recovery.preparation import Prepared

_TRIAL_SWEEPS = 7
_FINAL_SWEEPS = 5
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


@dataclass(frozen=True)
class Traced:
    """One batch's results, in the lines' recorded units.

    Attributes:
        series: `(len(SERIES), cells, frames)`.
        snr: `(cells,)`.
        dynamics: Of every footprint, as this batch shows them.
    """

    series: Array
    snr: Array
    dynamics: Array
    checked: Checked


def trace_batch(model: CellModel, prepared: Prepared) -> Traced:
    """Fit the courses: first without some lines, which are predicted, and then with all."""
    samples = Samples.of(scaled_lines(prepared, model.origin, model.unit), model.mean, model.spread)
    gained = take_fading(samples, model.mean - model.dark)
    if model.polarity < 0:
        samples.values[:] *= -1
    used = choose_used(len(samples))
    held_out = samples.select(~used)
    samples.values[~used] = samples.weights[~used] = 0
    layout = Layout(model.footprints, model.shape, samples.steepest)
    solver, courses = Solver(layout), Courses.start(model.dynamics, samples.frames)
    evidence = layout.project(samples)
    solver.sweep(evidence, courses, _TRIAL_SWEEPS)
    # The tissue changes slowly, so each batch corrects the mean image.
    coverage = splat(samples, samples.weights, samples.weights)
    take_mean(samples, layout.residual(samples, courses.mean), coverage, held_out)
    predicted = held_out.values - layout.residual(held_out, courses.mean)
    layout.project(held_out, onto=evidence)
    samples.values[~used], samples.weights[~used] = held_out.values, held_out.weights
    variance = model.unit**2 * float(np.mean(model.spread**2))
    checked = check_fit(prepared, samples.values, predicted, used, variance)
    layout.renew_pull(samples, evidence)
    solver.sweep(evidence, courses, _FINAL_SWEEPS)
    series, snr = _series(model, courses, gained, solver, evidence)
    return Traced(series, snr, courses.dynamics, checked)


def trace_nothing(model: CellModel, frames: int) -> Traced:
    """Return the results for frames that show no tissue: resting traces of unbounded doubt."""
    series = {name: np.zeros((len(model.ids), frames), np.float32) for name in SERIES}
    series["traces"] += model.unit * model.own_light[:, None]
    series["errors"] += model.unit * model.all_light[:, None]
    series["neuropil"] += model.origin + model.unit * (model.dark + model.all_light[:, None])
    series["neuropil"] -= series["traces"]
    series["raw"] += np.nan
    return Traced(
        np.array(list(series.values())),
        np.zeros(len(model.ids)),
        model.dynamics,
        Checked(None, {}, []),
    )


def _series(
    model: CellModel, courses: Courses, gained: Array, solver: Solver, evidence: Evidence
) -> tuple[Array, Array]:
    sources, sign = model.cell_courses, np.float32(model.polarity)
    own = courses.select(sources)
    series = np.empty((len(SERIES), *own.mean.shape), np.float32)
    traces, raw, errors, neuropil, dff, events = series
    scale = model.brightness.astype(np.float32)[:, None]
    level = model.own_light.astype(np.float32)[:, None] * (1 + gained)
    traces[:] = level + sign * scale * own.mean
    fast = own.mean - own.slow
    quiet, peak = np.quantile(fast, [_QUIET_QUANTILE, _PEAK_QUANTILE], axis=1).astype(np.float32)
    fast -= quiet[:, None]

    kinds = slice(1), slice(1, len(model.bumps)), slice(len(model.bumps), None)
    by_kind = np.array([model.overlaps[:, kind] @ courses.mean[kind] for kind in kinds])
    others = by_kind.sum(axis=0)
    other_level = (model.all_light - model.own_light).astype(np.float32)[:, None] * (1 + gained)
    neuropil[:] = other_level + sign * others
    resting = traces - sign * scale * fast + other_level + sign * others.mean(axis=1, keepdims=True)
    least = 0.05 * np.maximum(model.all_light, 0.1 * np.mean(model.mean - model.dark))
    dff[:] = sign * scale * fast / np.maximum(resting, least[:, None] + 1e-20)

    # The fit takes the neuropil under a cell as known, though it is as doubtful as its local part.
    bumps = kinds[1]
    local = model.overlaps[:, bumps]
    clutter = np.sqrt(
        local.power(2)
        @ np.mean(courses.variance[bumps] + courses.mean[bumps].var(axis=1, keepdims=True), axis=1)
    )
    clutter = clutter / np.maximum(model.brightness, 1e-6)
    errors[:] = np.sqrt(
        _OWN_DOUBT**2 * own.variance + clutter[:, None] ** 2 + (_SIZE_DOUBT * fast) ** 2
    )
    loose = _loosened(courses, sources)
    solver.sweep(evidence, loose, _LOOSE_SWEEPS, learn=False)
    for cell, source in enumerate(sources):
        precision = evidence.coupling[source]
        crossed = precision > _LEAST_CROSSING * (precision @ precision) / (precision.sum() + 1e-30)
        pull = solver.leftover(evidence, loose.mean, source)
        raw[cell] = np.divide(pull, precision, out=np.full_like(pull, np.nan), where=crossed)
        dynamics = own.dynamics[cell]
        leaks = _LEAKS * by_kind[:, cell] / max(model.brightness[cell], 1e-6)
        noise = float(np.hypot(dynamics["unit"], clutter[cell]))
        events[cell] = find_events(fast[cell], errors[cell], leaks, dynamics["decay"], noise)
    snr = (peak - quiet) / (np.median(errors, axis=1) + 1e-30)
    raw[:] = level + sign * scale * raw
    for values in (errors, events):
        values *= scale
    for values in (traces, raw, errors, neuropil, events):
        values *= np.float32(model.unit)
    neuropil += np.float32(model.origin + model.unit * model.dark)
    return series, snr


def _loosened(courses: Courses, cells: Array) -> Courses:
    """Return a copy in which the cells are free to take back what shrinkage gave the neuropil."""
    loose = courses.select(np.arange(len(courses.mean)))
    dynamics = loose.dynamics[cells]
    spare = _LOOSENESS * dynamics["unit"] ** 2 * -np.expm1(-2 / dynamics["decay"])
    loose.kick_variance[cells] += spare[:, None].astype(np.float32)
    return loose
