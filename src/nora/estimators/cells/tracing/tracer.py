"""The cells' activity in one batch of lines, given the model."""

from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.lanes import Workspace
from nora.diagnostics.held_out import choose_used
from nora.estimators.cells.model import CellModel
from nora.estimators.cells.tracing.checking import Checked, check_fit
from nora.estimators.cells.tracing.courses import Courses
from nora.estimators.cells.tracing.fading import take_fading
from nora.estimators.cells.tracing.projection import Layout
from nora.estimators.cells.tracing.regression import splat, take_mean
from nora.estimators.cells.tracing.samples import Samples, rescaling
from nora.estimators.cells.tracing.series import read_series, resting_series
from nora.estimators.cells.tracing.solver import Solver
from nora.preprocess.preparation import Prepared

_TRIAL_SWEEPS = 7
_FINAL_SWEEPS = 5


@dataclass(frozen=True)
class Traced:
    """One batch's results, in the lines' recorded units.

    Attributes:
        series: Each `(cells, frames)` series by its name.
        snr: `(cells,)`.
        dynamics: Of every footprint, as this batch shows them.
    """

    series: dict[str, Array]
    snr: Array
    dynamics: Array
    checked: Checked


class Tracer:
    """Traces one batch after another, and keeps what they have in common."""

    def __init__(self, model: CellModel) -> None:
        self.model, self._room = model, Workspace()
        self._layouts: dict[float, tuple[Layout, Solver]] = {}

    def trace(self, prepared: Prepared) -> Traced:
        """Fit the courses: first without some lines, which are predicted, and then with all.

        The prepared lines are overwritten.
        """
        model, lines = self.model, prepared.lines.including_clipped()
        scaling = rescaling(prepared, model.origin, model.unit)
        samples = Samples.of(lines, model.mean, model.spread, scaling)
        gained = take_fading(samples, model.mean - model.dark)
        if model.polarity < 0:
            samples.values[:] *= -1
        used = choose_used(len(samples))
        held_out = samples.select(~used)
        samples.values[~used] = samples.weights[~used] = 0
        layout, solver = self._layout_for(samples.steepest)
        courses = Courses.start(model.dynamics, samples.frames)
        evidence = layout.project(samples)
        solver.sweep(evidence, courses, _TRIAL_SWEEPS, thrifty=True)
        # The tissue changes slowly, so each batch corrects the mean image.
        coverage = splat(samples, samples.weights, samples.weights)
        take_mean(samples, layout.residual(samples, courses.mean), coverage, held_out)
        predicted = held_out.values - layout.residual(held_out, courses.mean)
        layout.project(held_out, onto=evidence)
        samples.values[~used], samples.weights[~used] = held_out.values, held_out.weights
        variance = model.unit**2 * float(np.mean(model.spread**2))
        checked = check_fit(prepared, samples.values, predicted, used, variance)
        layout.renew_pull(samples, evidence)
        del samples
        solver.sweep(evidence, courses, _FINAL_SWEEPS)
        series, snr = read_series(model, courses, gained, solver, evidence)
        return Traced(series, snr, courses.dynamics, checked)

    def trace_nothing(self, frames: int) -> Traced:
        """Return the results for frames that show no tissue."""
        model = self.model
        series, snr = resting_series(model, frames), np.zeros(len(model.ids))
        return Traced(series, snr, model.dynamics, Checked(None, {}, []))

    def _layout_for(self, slope: float) -> tuple[Layout, Solver]:
        if slope not in self._layouts:
            layout = Layout(self.model.footprints, self.model.shape, slope, room=self._room)
            self._layouts = {slope: (layout, Solver(layout, self._room))}
        return self._layouts[slope]
