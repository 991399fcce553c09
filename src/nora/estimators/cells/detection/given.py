"""The user's profiles, laid on the scan."""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.core.records.diagnostic import Diagnostic
from nora.core.wording import listed
from nora.diagnostics.rules import diagnose
from nora.estimators.cells.footprint import Footprint, from_matrix
from nora.io.profiles import Profiles
from nora.preprocess.motion.alignment import image_offset

# The correlation with the mean image below which an offset may be chance. A drawing of masks is
# cruder than a reference image, so it must match better, have several masks, and lie near.
_LEAST_MATCH = 0.2
_LEAST_MATCH_OF_MASKS = 0.3
_FEWEST_MASKS = 5
_MASK_REACH_PX = 6
# Smaller offsets are within the error of their measurement, and moving a profile blurs it.
_NEGLIGIBLE_PX = 0.25
_NEGLIGIBLE_FOR_MASKS_PX = 0.75


def place_profiles(given: Profiles, mean: Array) -> tuple[list[Footprint], Array, list[Diagnostic]]:
    """Return the profiles as they lie on `mean`, how far they were moved, and what is wrong."""
    shape, faults = given.shape, []
    profiles = from_matrix(given.weights.maximum(0), shape)
    offset = np.zeros(2)
    if given.reference is not None:
        found, match = image_offset(mean, given.reference, min(shape) // 3)
        if match < _LEAST_MATCH:
            faults.append(diagnose("profiles_unmatched"))
        elif np.abs(found).max() > _NEGLIGIBLE_PX:
            offset = found
    elif len(given) >= _FEWEST_MASKS and not given.placed:
        drawing = np.zeros(shape, np.float32)
        for profile in profiles:
            drawing[profile.box] += profile.values / profile.values.max()
        found, match = image_offset(mean, drawing, _MASK_REACH_PX)
        if match > _LEAST_MATCH_OF_MASKS and np.abs(found).max() > _NEGLIGIBLE_FOR_MASKS_PX:
            offset = found
    if offset.any():
        profiles = [_moved(profile, offset, shape) for profile in profiles]
    if outside := [index for index, profile in enumerate(profiles) if not profile.values.any()]:
        faults.append(diagnose("profiles_outside", cells=listed(given.ids[outside])))
    return profiles, offset, faults


def _moved(profile: Footprint, offset: Array, shape: tuple[int, int]) -> Footprint:
    down, across = np.floor(offset).astype(int).tolist()
    values = ndimage.shift(np.pad(profile.values, 1), offset % 1, order=1)
    moved = Footprint(profile.top - 1 + down, profile.left - 1 + across, values)
    top, bottom, left, right = moved.bounds
    top, left = min(max(top, 0), shape[0] - 1), min(max(left, 0), shape[1] - 1)
    inside = moved.within(
        top, np.clip(bottom, top + 1, shape[0]), left, np.clip(right, left + 1, shape[1])
    )
    return inside.with_values(inside.values)
