"""Whether activity brightens the indicator or dims it."""

from dataclasses import replace

import numpy as np

from nora.cells.finding.field import Field
from nora.cells.finding.scene import Scene
from nora.cells.finding.seeds import map_activity
from nora.cells.fitting.samples import Samples
from nora.core.arrays import Array

_BROAD = 6.0  # diameters; changes as wide as this are fitted first
_MOST_SAMPLES = 8_000_000
_RUN = 0.2  # of a diameter
_PARTS = 24
_CLEAR_SIGMAS = 3.0
_DIPS_PER_RISE = 1.5


def dims(samples: Samples, scene: Scene, neuropil: Array, decay: float) -> bool:
    """Return whether local activity is plainly made of dips. In doubt, it brightens."""
    part = samples.select(np.arange(min(len(samples), _MOST_SAMPLES // samples.shape[1])))
    part = replace(part, frames=int(part.frame[-1]) + 1)
    field = Field(part, neuropil, scene.shot, decay, _BROAD * scene.diameter_px)
    field.fit(3)
    if _skew_score(field.weighted / np.maximum(part.weights, 1e-20), scene) > -_CLEAR_SIGMAS:
        return False
    # Motion also dims a bright spot now and then, but no transient stands out of it.
    found = map_activity(part, field.weighted, scene.shot, decay, scene.diameter_px, scene.blur_px)
    rises, dips = (np.maximum(each - found.least, 0).sum() for each in (found.rises, found.dips))
    return bool(dips > _DIPS_PER_RISE * rises)


def _skew_score(residual: Array, scene: Scene) -> float:
    """Return the third moment of what neighbouring runs of samples share, over its standard error.

    Photon noise is skewed too, but three separate runs share none of it.
    """
    run = max(2, round(_RUN * scene.diameter_px))
    count = residual.shape[1] // (run + 1)
    if count < 3 or len(residual) < _PARTS:
        return 0.0
    runs = residual[:, : count * (run + 1)].reshape(len(residual), count, -1)[..., :run].sum(axis=2)
    by_line = np.sum(runs[:, :-2] * runs[:, 1:-1] * runs[:, 2:], axis=1)
    parts = np.array([part.sum() for part in np.array_split(by_line, _PARTS)])
    return float(parts.mean() * np.sqrt(_PARTS) / (parts.std() + 1e-30))
