"""The cells that Suite2p found."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from natsort import natsorted
from scipy import sparse

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.limits import check_movie_shape
from nora.core.wording import listed
from nora.io.profiles.inert_pickle import load_plain_data
from nora.io.reading import AnyPath, existing_path, reading

_STAT = "stat.npy"
# The frame's size is in the first up to Suite2p 0.14, and in the second from 1.0 on.
_SETTINGS = ("ops.npy", "db.npy")


class Suite2pProfiles(NamedTuple):
    """`weights` is sparse `(cells, height * width)`, and `ids` are Suite2p's numbers for them."""

    weights: Any
    shape: tuple[int, int]
    ids: Array


def read_suite2p_profiles(folder: AnyPath, *, accepted_only: bool = True) -> Suite2pProfiles:
    """Read the ROIs that `iscell.npy` accepts, or all of them if there is no such file.

    `folder` is `plane0`, its `stat.npy`, or a folder above it with one plane. The paths that
    Suite2p recorded are not used, so the results may have been moved.
    """
    stat = _find_stat(existing_path(folder))
    with reading(stat.parent, "Suite2p's results"):
        height, width = _frame_size(stat.parent)
        rois = load_plain_data(stat)
        ids = np.arange(len(rois))
        if accepted_only and stat.with_name("iscell.npy").is_file():
            verdicts = load_plain_data(stat.with_name("iscell.npy"))[:, 0]
            if len(verdicts) != len(rois):
                raise NoraError(
                    f"{stat} has {len(rois)} ROIs but iscell.npy has {len(verdicts)}; "
                    "give the results of one run."
                )
            ids = np.flatnonzero(verdicts)
        if not len(ids):
            raise NoraError(f"Suite2p accepted no cell in {stat.parent}; mark some in its GUI.")
        rows, columns, weights = (
            np.concatenate([rois[cell][key] for cell in ids]) for key in ("ypix", "xpix", "lam")
        )
        owners = np.repeat(np.arange(len(ids)), [len(rois[cell]["lam"]) for cell in ids])
        pixels = np.ravel_multi_index((rows, columns), (height, width))
        entries = (weights.astype(np.float32), (owners, pixels))
        profiles = sparse.csr_array(entries, shape=(len(ids), height * width))
    return Suite2pProfiles(profiles, (height, width), ids)


def _find_stat(path: Path) -> Path:
    if path.is_file():
        return path
    for pattern in (_STAT, f"plane*/{_STAT}", f"suite2p/plane*/{_STAT}"):
        found = natsorted(path.glob(pattern), key=str)
        if len(found) > 1:
            names = listed(file.parent for file in found)
            raise NoraError(f"{path} holds several planes; give one of {names}.")
        if found:
            return found[0]
    raise NoraError(f"{path} holds no {_STAT}; give Suite2p's folder, such as suite2p/plane0.")


def _frame_size(folder: Path) -> tuple[int, int]:
    for name in _SETTINGS:
        if (folder / name).is_file():
            (settings,) = load_plain_data(folder / name)
            if "Ly" in settings:
                height, width = int(settings["Ly"]), int(settings["Lx"])
                check_movie_shape((1, height, width), str(folder / name))
                return height, width
    raise NoraError(f"{folder} has no ops.npy or db.npy to give the frame's size; copy that too.")
