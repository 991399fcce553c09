"""A trial of an experiment: how its movie is made, and what is measured on it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, TypeAlias

from nora.core.arrays import Array
from nora.simulation.settings import Settings, preset_settings

MovieSource: TypeAlias = Literal["truth", "conventional", "interpolation", "local", "nuclear"]


@dataclass(frozen=True)
class Recipe:
    """How a movie is made.

    Attributes:
        register: Whether motion in the plane is undone. For a conventional scan that is done
            perfectly, by simulating none.
        epsilon: The nuclear method's ε, over the norm of a batch's noise.
        mu: Its μ, on the scale of the paper's data.
    """

    source: MovieSource
    register: bool = False
    epsilon: float | None = None
    mu: float = 0.0


@dataclass(frozen=True)
class MovieTrial:
    """One movie to make and score.

    Attributes:
        changes: Settings that override the simulator's `preset`.
        median: Whether to score it after the median filter too.
        pictures: Whether to keep images and traces for figures.
    """

    recipe: Recipe
    preset: str = "paper"
    changes: Mapping[str, Any] = field(default_factory=dict)
    median: bool = False
    pictures: bool = False

    def with_settings(self, **changes: Any) -> "MovieTrial":
        return replace(self, changes={**self.changes, **changes})

    @property
    def settings(self) -> Settings:
        """The simulator's settings, with defaults for those that cannot affect this movie."""
        settings, usual = preset_settings(self.preset, self.changes), Settings()
        if self.recipe.source not in ("truth", "conventional"):
            return settings
        oblong = ("equal", "psf_fast_um", "psf_slow_um", "psf_axial_um")
        unused = {name: getattr(usual.optics, name) for name in oblong} | asdict(usual.scan)
        if self.recipe.source == "truth":
            unused |= moving(0, 0)
        elif self.recipe.register:
            unused |= moving(0, settings.movement.axial_motion)
        return settings.changed(unused)

    def describe(self) -> dict[str, Any]:
        """Return all that decides the outcome, so that equal trials are measured once."""
        return {
            "recipe": asdict(self.recipe),
            "median": self.median,
            "pictures": self.pictures,
            "simulation": self.settings.as_dict(),
        }


@dataclass(frozen=True)
class Outcome:
    """What was measured: a `record` that JSON can hold, and arrays for figures."""

    record: dict[str, Any]
    arrays: dict[str, Array] = field(default_factory=dict)

    def figures(self, median: bool) -> dict[str, float | None]:
        """Return a trial's figures, with its traces taken after the median filter or without."""
        return dict(self.record["filtered" if median else "plain"])


def moving(lateral: float, axial: float) -> dict[str, float]:
    """Return the settings for these strengths of motion in the plane and in depth."""
    in_plane = dict.fromkeys(("rigid_motion", "line_motion", "shear_motion"), lateral)
    return in_plane | {"axial_motion": axial}


# The paper tuned ε by hand. This share of the noise is near the best for its own measure, as the
# sweep `epsilon` shows. The same sweep shows why μ is 0.
PAPER_RECIPE = Recipe("nuclear", epsilon=0.6)

TRUE_MOVIE = MovieTrial(Recipe("truth"))
UNREGISTERED = MovieTrial(Recipe("conventional"))
CONVENTIONAL = MovieTrial(Recipe("conventional", register=True))
INTERPOLATION = MovieTrial(Recipe("interpolation"))
DEFAULT = MovieTrial(Recipe("local", register=True))
PROTOCOL = MovieTrial(PAPER_RECIPE, changes={"pattern": "random"}, median=True)
