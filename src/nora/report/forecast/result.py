"""`nora.forecast`, and what it returns."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nora.core.checks import check_count, check_flag
from nora.core.errors import NoraError
from nora.core.movie import Movie, as_movie
from nora.core.progress import Progress, silent
from nora.core.version import __version__
from nora.evaluation.forecast.comparison import FIGURES, Outlook, recommend
from nora.evaluation.forecast.light import measure_photons
from nora.evaluation.forecast.patch import check_choice, choose_seconds, patch_side
from nora.evaluation.forecast.rig import Rig, list_choices, plan_command
from nora.evaluation.forecast.running import measure_trials
from nora.evaluation.forecast.trial import Trial
from nora.io.access.reading import AnyPath
from nora.io.files.figure import save_figure
from nora.io.movies import open_movie
from nora.report.forecast import text
from nora.report.forecast.plot import draw_forecast

_MOST_SEEDS = 1000
_MOST_WORKERS = 256


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What each choice would give. Print it for the table and the advice."""

    _rig: Rig
    _outlooks: Sequence[Outlook]
    _simulated: dict[str, Any]

    @property
    def recommended(self) -> str | None:
        """The name of the choice to take, or None if none works."""
        return best.choice.name if (best := self._best) else None

    @property
    def advice(self) -> str:
        """The recommendation and its reasons, in plain words."""
        return text.advise(self._rig, self._outlooks)

    @property
    def command(self) -> str | None:
        """The `nora plan` command for the recommended choice, if that is fixed rows or a comb."""
        best = self._best
        return plan_command(self._rig, best.choice) if best and best.choice.is_sparse else None

    def to_dict(self) -> dict[str, Any]:
        """Return everything as values that JSON can hold."""
        return {
            "rig": asdict(self._rig) | {"dwell_us": self._rig.dwell_us},
            "simulated": self._simulated,
            "choices": [self._entry(outlook) for outlook in self._outlooks],
            "recommended": self.recommended,
            "advice": self.advice,
            "command": self.command,
            "nora_version": __version__,
        }

    def plot(self, path: AnyPath, *, overwrite: bool = False) -> None:
        """Draw the choices side by side, as .png, .pdf or .svg."""
        title = text.describe_rig(self._rig, self._simulated["photons"])
        save_figure(draw_forecast(title, self._outlooks, self._best), path, overwrite=overwrite)

    def __str__(self) -> str:
        return text.describe(self._rig, self._outlooks, self._simulated, self.command)

    def __repr__(self) -> str:
        return f"<Forecast for {self._rig.indicator}: {self.recommended or 'no choice works'}>"

    @property
    def _best(self) -> Outlook | None:
        return recommend(self._outlooks[0], self._outlooks)

    def _entry(self, outlook: Outlook) -> dict[str, Any]:
        choice = outlook.choice
        entry = {"name": choice.name} | asdict(choice)
        entry |= {"lines_per_frame": choice.lines(self._rig), "frame_rate": outlook.frame_rate_hz}
        entry["standing"] = outlook.against(self._outlooks[0]) if choice.is_sparse else None
        for name in FIGURES:
            by_seed = [float(x) if np.isfinite(x) else None for x in outlook.by_seed[name]]
            entry[name] = {"mean": outlook.mean(name), "sd": outlook.std(name), "seeds": by_seed}
        return entry


def forecast(
    indicator: str = Rig.indicator,
    *,
    pilot: Movie | ArrayLike | AnyPath | None = None,
    speedups: Iterable[float] = (4, 8, 16),
    given_cells: bool = False,
    seconds: float | None = None,
    seeds: int = 3,
    seed: int = 0,
    workers: int = 1,
    folder: AnyPath | None = None,
    progress: Progress = silent,
    **rig: Any,
) -> Forecast:
    """Compare an ordinary scan, fixed rows and a comb, at equal lines per second and laser power.

    Print the result for a table and advice. It also has `recommended`, `advice`, `command`,
    `to_dict()` and `plot(path)`.

    Args:
        indicator: One of the simulator's, such as `gcamp6f`, `jgcamp8m`, `glutamate` or `voltage`.
        pilot: An ordinary recording from the rig. It sets the photons, and the field's size unless
            that is given.
        speedups: Fixed rows and the comb are tried at each, the comb also with the lenses.
        given_cells: Take the somata's outlines as known, in place of finding them.
        seconds: The length of each recording. By default 8 to 60, as the frame rate allows.
        seeds, seed: How many tissues to simulate, and the seed of the first.
        workers: Processes. With several, start a script under `if __name__ == "__main__"`.
        folder: Where to keep finished scans' figures, so that a later run carries on.
        rig: `height` and `width` (512) in pixels of `pixel_size_um` (1), for each of `fields` (1)
            fields or planes. `line_rate_hz` (15840), `flyback_ms` (1), `fly_to_ms`, `dead_time_us`,
            `bidirectional` (True) and `mirror` (`ramp`), as in `nora plan`. `depth_um` (200) and
            `power_mw` (80), or `photons`, the mean in a pixel of the ordinary scan. `burst_rate_hz`
            (0.5), which gives about one spike a second. `motion` (1), which scales a walk of up to
            5 µm in the plane; 0 gives still tissue.
    """
    given_cells = check_flag("given_cells", given_cells)
    first = check_count("The seed", seed, at_least=0, at_most=2**31)
    seeds = check_count("The number of seeds", seeds, at_least=2, at_most=_MOST_SEEDS)
    workers = check_count("The number of workers", workers, at_most=_MOST_WORKERS)
    if isinstance(speedups, str) or not isinstance(speedups, Iterable):
        raise NoraError(f"speedups is {speedups!r}; give a list of numbers, such as [4, 8, 16].")
    choices = list_choices(list(speedups))
    if "power_mw" in rig and (pilot is not None or rig.get("photons") is not None):
        raise NoraError("The photons or a pilot take the place of the power; give only one.")
    if pilot is not None:
        rig = _with_pilot(rig, pilot)
    built = Rig.from_settings(rig | {"indicator": indicator})
    for choice in choices:
        check_choice(built, choice)
    seconds = choose_seconds(built, seconds)

    trials = [
        Trial(built, choice, seconds, number, given_cells)
        for number in range(first, first + seeds)
        for choice in choices
    ]
    records = measure_trials(trials, workers=workers, folder=_made(folder), progress=progress)
    by_choice = [records[index :: len(choices)] for index in range(len(choices))]
    outlooks = [
        Outlook.gather(choice, built.frame_rate_hz(choice.lines(built)), own)
        for choice, own in zip(choices, by_choice, strict=True)
    ]
    simulated = {
        "patch_um": patch_side(built) * built.pixel_size_um,
        "seconds": seconds,
        "seeds": list(range(first, first + seeds)),
        "given_cells": given_cells,
        "photons": float(np.mean([record["photons"] for record in by_choice[0]])),
        "cells": sum(record["cells"] for record in by_choice[0]),
        "spikes": sum(record["spikes"] for record in by_choice[0]),
    }
    return Forecast(built, outlooks, simulated)


def _with_pilot(rig: dict[str, Any], pilot: Any) -> dict[str, Any]:
    if rig.get("photons") is not None:
        raise NoraError("A pilot is there to measure the photons; give only one of the two.")
    movie = open_movie(pilot) if isinstance(pilot, str | Path) else as_movie(pilot, "The pilot")
    known: dict[str, Any] = {"height": movie.shape[1], "width": movie.shape[2]}
    if movie.pixel_size_um:
        known["pixel_size_um"] = movie.pixel_size_um
    return known | rig | {"photons": float(f"{measure_photons(movie):.3g}")}


def _made(folder: AnyPath | None) -> Path | None:
    if folder is None:
        return None
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise NoraError(
            f"Cannot make the folder {folder} ({error.strerror}); choose another."
        ) from error
    return Path(folder)
