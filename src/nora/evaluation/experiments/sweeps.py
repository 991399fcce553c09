"""Parameter sweeps around the paper's experiments: one setting at a time, on a small field."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from nora.core.progress import Progress, silent
from nora.evaluation.experiments import paper
from nora.evaluation.experiments.store import Store
from nora.evaluation.experiments.trial import (
    CONVENTIONAL,
    DEFAULT,
    INTERPOLATION,
    PAPER_RECIPE,
    PROTOCOL,
    UNREGISTERED,
    MovieTrial,
    Outcome,
    moving,
)
from nora.simulation.settings import OpticsSettings

FIELD = {"size": 160}
QUICK_FIELD = {"size": 60, "frames": 48, "burst_rate_hz": 3.0}
_OPTICS = OpticsSettings()
_CALCIUM_FIGURES = ("trace_r", "pair_error", "invented_transients")
_SPIKE_FIGURES = ("event_f1", "timing_error_frames", "trace_r")


@dataclass(frozen=True)
class ParameterSweep:
    """Trials along one axis.

    Attributes:
        setting: The label of the axis along which `values` lie.
        series: By label, a trial for each value. One with `median` is judged after the filter.
        figures: The names of the scores to report.
    """

    name: str
    title: str
    setting: str
    values: tuple[float | str, ...]
    series: dict[str, list[MovieTrial]]
    figures: tuple[str, ...] = _CALCIUM_FIGURES


@dataclass(frozen=True)
class SweepResult:
    """A sweep, and an outcome for each of its trials."""

    sweep: ParameterSweep
    outcomes: dict[str, list[Outcome]]

    def figure(self, label: str, name: str) -> list[float | None]:
        """Return one figure along one series."""
        pairs = zip(self.sweep.series[label], self.outcomes[label], strict=True)
        return [outcome.figures(trial.median)[name] for trial, outcome in pairs]


def plan_sweeps(*, quick: bool = False, seed: int = 0) -> list[ParameterSweep]:
    """Return every sweep. The quick ones have a tiny field, and only their first and last value."""
    shared: dict[str, Any] = {**moving(0, 0), **(QUICK_FIELD if quick else FIELD), "seed": seed}
    kept = (lambda items: [items[0], items[-1]]) if quick else list

    def with_shared_settings(trial: MovieTrial) -> MovieTrial:
        own = {"burst_rate_hz": 20.0} if quick and trial.preset == "voltage" else {}
        return replace(trial, changes={**shared, **own, **trial.changes})

    return [
        replace(
            sweep,
            values=tuple(kept(sweep.values)),
            series={
                label: [*map(with_shared_settings, kept(row))]
                for label, row in sweep.series.items()
            },
        )
        for sweep in (*_sampling(), *_motion(), *_light(), _epsilon(), *_voltage())
    ]


def run_sweeps(
    store: Store, *, quick: bool = False, seed: int = 0, progress: Progress = silent
) -> list[SweepResult]:
    """Measure the trials that `store` lacks, and return them all."""
    sweeps = plan_sweeps(quick=quick, seed=seed)
    trials = [trial for sweep in sweeps for row in sweep.series.values() for trial in row]
    outcomes = iter(store.outcomes(trials, progress))
    return [
        SweepResult(
            sweep, {label: [next(outcomes) for _ in row] for label, row in sweep.series.items()}
        )
        for sweep in sweeps
    ]


def _sweep(
    name: str,
    title: str,
    setting: str,
    values: tuple[float | str, ...],
    change: Callable[[Any], Mapping[str, Any]],
    series: dict[str, MovieTrial],
    figures: tuple[str, ...] = _CALCIUM_FIGURES,
) -> ParameterSweep:
    rows = {
        label: [trial.with_settings(**change(value)) for value in values]
        for label, trial in series.items()
    }
    return ParameterSweep(name, title, setting, values, rows, figures)


def _speedup(value: float) -> dict[str, float]:
    return {"speedup": value}


def _sampling() -> list[ParameterSweep]:
    methods = {
        paper.DEFAULT: DEFAULT,
        f"{paper.DEFAULT}, moving in the plane": DEFAULT.with_settings(**moving(1, 0)),
        paper.PROTOCOL: PROTOCOL,
        "Interpolation": INTERPOLATION,
        paper.CONVENTIONAL: CONVENTIONAL,
    }
    patterns = {
        f"{label}, {pattern}": trial.with_settings(pattern=pattern)
        for label, trial in ((paper.DEFAULT, DEFAULT), (paper.PROTOCOL, PROTOCOL))
        for pattern in ("comb", "random")
    }
    return [
        _sweep("speedup", "Speedup", "speedup", (5, 10, 20, 32, 40), _speedup, methods),
        _sweep("pattern", "Comb against random lines", "speedup", (10, 20, 40), _speedup, patterns),
    ]


def _motion() -> list[ParameterSweep]:
    """Return the sweeps of motion. A strength of 1 is ±5 µm in the plane, or ±1.5 µm in depth."""
    registered = replace(PROTOCOL, recipe=replace(PAPER_RECIPE, register=True))
    in_plane = {
        paper.DEFAULT: DEFAULT,
        paper.PROTOCOL: PROTOCOL,
        f"{paper.PROTOCOL}, registered": registered,
        paper.CONVENTIONAL: CONVENTIONAL,
        paper.UNREGISTERED: UNREGISTERED,
    }
    in_depth = {paper.DEFAULT: DEFAULT, paper.CONVENTIONAL: CONVENTIONAL}
    return [
        _sweep(
            "lateral",
            "Motion in the plane, at 10×",
            "± µm",
            (0, 2.5, 5, 15),
            lambda reach_um: moving(reach_um / 5, 0),
            in_plane,
        ),
        _sweep(
            "axial",
            "Motion in depth, at 10×",
            "± µm",
            (0, 0.75, 1.5, 3),
            lambda reach_um: moving(0, reach_um / 1.5),
            in_depth,
        ),
    ]


def _psf(length_um: float) -> dict[str, Any]:
    """Return a PSF's settings. The shortest is conventional; the rest vary the paper's length."""
    if length_um > _OPTICS.conventional_lateral_um:
        return {"psf_slow_um": length_um}
    return {
        "psf_slow_um": length_um,
        "psf_fast_um": length_um,
        "psf_axial_um": _OPTICS.conventional_axial_um,
        "equal": "excitation",
    }


def _light() -> list[ParameterSweep]:
    methods = {
        paper.DEFAULT: DEFAULT,
        f"{paper.DEFAULT}, moving in the plane": DEFAULT.with_settings(**moving(1, 0)),
        paper.PROTOCOL: PROTOCOL,
        paper.CONVENTIONAL: CONVENTIONAL,
    }
    budgets = {
        f"{label}, equal {equal}": trial.with_settings(equal=equal, speedup=20)
        for label, trial in ((paper.DEFAULT, DEFAULT), (paper.PROTOCOL, PROTOCOL))
        for equal in ("excitation", "power")
    }
    return [
        _sweep(
            "photons",
            "Photons, at 10×",
            "photons over the preset's",
            (0.05, 0.2, 1, 4),
            lambda share: {"dwell_us": share * _OPTICS.dwell_us},
            methods,
        ),
        _sweep("psf", "Length of the PSF, at 20×", "µm", (0.8, 2, 3.35, 8), _psf, budgets),
    ]


def _epsilon() -> ParameterSweep:
    shares = (0.4, 0.6, 0.8, 1.0)
    series = {
        f"{paper.PROTOCOL}, μ = {mu:g}": [
            replace(PROTOCOL, recipe=replace(PAPER_RECIPE, epsilon=share, mu=mu))
            for share in shares
        ]
        for mu in (0.0, 0.1)
    }
    figures = ("true_r", "pair_error", "ssim")
    return ParameterSweep(
        "epsilon", "The paper's ε and μ, at 10×", "ε / noise", shares, series, figures
    )


def _voltage() -> list[ParameterSweep]:
    default, protocol, interpolation, conventional = (
        replace(trial, preset="voltage")
        for trial in (DEFAULT, PROTOCOL, INTERPOLATION, CONVENTIONAL)
    )
    methods = {
        paper.DEFAULT: default,
        f"{paper.PROTOCOL}, no filter": replace(protocol, median=False),
        "Interpolation": interpolation,
        paper.CONVENTIONAL: conventional,
    }
    kinds = {"none": (0, 0), "plane": (1, 0), "depth": (0, 1), "both": (1, 1)}
    return [
        _sweep(
            "voltage", "Voltage spikes", "speedup", (5, 10, 20), _speedup, methods, _SPIKE_FIGURES
        ),
        _sweep(
            "voltage-motion",
            "Voltage spikes under motion, at 20×",
            "motion",
            tuple(kinds),
            lambda kind: moving(*kinds[kind]),
            {paper.DEFAULT: default, paper.CONVENTIONAL: conventional},
            _SPIKE_FIGURES,
        ),
    ]
