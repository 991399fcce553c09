"""Writing a z-stack as an ImageJ TIFF, whose header holds the step between planes."""

import json
from pathlib import Path

import numpy as np
import tifffile

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.version import __version__
from nora.io.access.atomic import atomic_output, check_output
from nora.io.access.reading import AnyPath
from nora.io.provenance import Provenance


def check_stack_output(path: AnyPath, *, overwrite: bool = False) -> None:
    """Refuse an output that `save_stack` would refuse. Call it before long work starts."""
    if Path(path).suffix.lower() not in (".tif", ".tiff"):
        raise NoraError(f"A z-stack is written as a TIFF, but {path} is none; end it in .tif.")
    check_output(path, overwrite=overwrite)


def save_stack(
    planes: Array,
    path: AnyPath,
    *,
    step_um: float,
    pixel_size_um: float,
    provenance: Provenance | None = None,
    overwrite: bool = False,
) -> None:
    """Write `(planes, height, width)`, from the shallowest plane to the deepest."""
    check_stack_output(path, overwrite=overwrite)
    record = json.dumps({**(provenance or {}), "nora_version": __version__}, default=float)
    with atomic_output(path, overwrite=overwrite) as draft:
        tifffile.imwrite(
            draft,
            np.asarray(planes, np.float32),
            imagej=True,
            resolution=(1 / pixel_size_um, 1 / pixel_size_um),
            metadata={"axes": "ZYX", "spacing": step_um, "unit": "um", "Info": record},
        )
