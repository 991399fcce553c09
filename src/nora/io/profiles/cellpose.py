"""The cells that Cellpose found."""

from pathlib import Path

import numpy as np

from nora.core.errors import NoraError
from nora.io.access.inert_pickle import load_plain_data
from nora.io.profiles.images import from_labels
from nora.io.profiles.record import Profiles, usable_image


def read_cellpose_profiles(path: Path) -> Profiles:
    """Read a `_seg.npy` file, with the image that some versions store in it."""
    content = load_plain_data(path)
    saved = content[0] if isinstance(content, list) and len(content) == 1 else None
    masks = saved.get("masks") if isinstance(saved, dict) else None
    if saved is None or not isinstance(masks, np.ndarray):
        raise NoraError(
            f"{path} holds Python objects but no masks; give Cellpose's _seg.npy, or the folder "
            "with Suite2p's stat.npy."
        )
    masks = masks[0] if masks.ndim == 3 and len(masks) == 1 else masks
    if masks.ndim != 2:
        raise NoraError(f"The masks in {path} have shape {masks.shape}; segment a single plane.")
    image = saved.get("img")
    if isinstance(image, np.ndarray):
        image = np.squeeze(image)
        if image.ndim == 3:
            image = image.mean(axis=2 if image.shape[:2] == masks.shape else 0)
    cells = from_labels(masks)
    return Profiles(cells.weights, cells.shape, cells.ids, usable_image(image, masks.shape))
