"""How a run of pages divides among frames, planes and channels.

A `claim` is what a header declares: the length of each axis (`t`, `z`, `c`), slowest first.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError, warn
from nora.io.axes import LEGEND, are_valid

_NOUNS = {"t": "frames", "z": "planes", "c": "channels"}
# ScanImage and ThorImage record at most four channels.
_MOST_DETECTORS = 4


class Volume(NamedTuple):
    """One pass through the planes: `repeats` frames at each, and then the flyback frames."""

    planes: int = 1
    repeats: int = 1
    flyback: int = 0
    is_fast: bool = False

    @property
    def frames(self) -> int:
        return self.planes * self.repeats + self.flyback


def warn_of_bursts(name: object, repeats: int, mean_rate_hz: float | None) -> None:
    mean = f"; their rate of {mean_rate_hz:.4g} Hz is a mean" if mean_rate_hz else ""
    warn(
        f"{name} takes {repeats} frames at a plane and then leaves it, so frames are uneven "
        f"in time{mean}."
    )


def arrange_pages(pages: int, lengths: dict[str, int], name: object) -> Array:
    """Return page numbers as `(frames, planes, channels)`.

    `lengths` lists the axes from slowest to fastest. The slowest is as long as the pages allow.
    """
    (slowest, _), *others = lengths.items()
    period = math.prod(length for _, length in others)
    repeats, spare = divmod(pages, max(period, 1))
    if repeats == 0 or period == 0:
        raise NoraError(
            f"{name} has {pages} pages, too few for {_describe(dict(others))}; check it."
        )
    if spare:
        warn(
            f"{name} ends {spare} pages into a set of {period} ({_describe(dict(others))}); "
            "leaving those pages out."
        )
    full = {slowest: repeats, **dict(others)}
    full |= {axis: 1 for axis in _NOUNS if axis not in full}
    index = np.arange(repeats * period).reshape(list(full.values()))
    return index.transpose([list(full).index(axis) for axis in _NOUNS])


def time_axis(claim: dict[str, int]) -> str:
    """Return the axis of a header that stands for time.

    ImageJ calls the frames of a plain stack slices, and tifffile calls them channels. One volume
    is no movie, and nor is one image with more channels than a microscope has detectors.
    """
    if claim.get("t", 1) == 1:
        if claim.get("z", 1) > 1:
            return "z"
        if claim.get("c", 1) > _MOST_DETECTORS:
            return "c"
    return "t"


def with_time(claim: dict[str, int]) -> dict[str, int]:
    """Return a header's axes that are longer than 1, and time, under the name `t`."""
    time = time_axis(claim)
    axes = {"t" if axis == time else axis: length for axis, length in claim.items() if length > 1}
    return axes if "t" in axes else {"t": 1, **axes}


def pages_per_step(claim: dict[str, int]) -> int:
    """Return the planes times the channels that a header gives to each of its time steps."""
    return math.prod(length for axis, length in with_time(claim).items() if axis != "t")


def warn_if_volumes(claims: list[dict[str, int]], name: object) -> None:
    """Say so where several files, whose slices are read as frames, could each be a volume."""
    claim = claims[0]
    if len(claims) > 1 and time_axis(claim) == "z" and all(other == claim for other in claims):
        channels = f"c{claim['c']}" if claim.get("c", 1) > 1 else ""
        warn(
            f"Reading the {claim['z']} slices of each file beside {name} as frames; "
            f"if each file is a volume, give --axes tz{claim['z']}{channels}yx."
        )


def reconcile_axes(
    claim: dict[str, int], pages: int, name: object, *, is_cut: bool
) -> dict[str, int]:
    """Return a header's axes, slowest first, corrected to fit the number of pages."""
    claim = with_time(claim)
    if math.prod(claim.values()) == pages:
        return claim
    # A file of one channel or plane, split from the rest, often keeps the header of the whole.
    reduced = [
        {axis: length for axis, length in claim.items() if axis not in dropped}
        for dropped in ("", "z", "c", "zc")
    ]
    exact = [axes for axes in reduced if not is_cut and math.prod(axes.values()) == pages]
    possible = [axes for axes in reduced if math.prod(list(axes.values())[1:]) <= pages]
    kept = (exact or possible or [{"t": pages}])[0]
    slowest, *_ = kept
    kept[slowest] = pages // math.prod(list(kept.values())[1:])
    if not is_cut or len(kept) < len(claim):
        warn(
            f"The header of {name} claims {_describe(claim)}, but there are {pages} pages; "
            f"trusting the pages, as {_describe(kept)}."
        )
    return kept


def whole_frames(index: Array, name: object) -> Array:
    """Drop the last frames of an index if they lack pages, marked -1. Refuse any earlier gap."""
    whole = np.asarray((index >= 0).all(axis=(1, 2)))
    frames = int(whole.sum())
    if not index.size or not frames or not whole[:frames].all():
        raise NoraError(
            f"{name} names pages or files for frame {whole.argmin()} that are missing, so later "
            "frames would shift in time; copy the whole recording again."
        )
    return index[:frames]


def requested_lengths(axes: str, stated: list[int], name: object) -> dict[str, int]:
    """Read `--axes` for pages, such as `tc2yx`. `stated` are the lengths in the file's header."""
    parts = re.findall(r"([a-z])(\d*)", axes.lower())
    letters = "".join(letter for letter, _ in parts)
    if re.fullmatch(r"([tzc]\d*)+yx", axes.lower()) and are_valid(letters):
        leading = parts[:-2]
        if all(length for _, length in leading[1:]):
            return {letter: int(length or 1) for letter, length in leading}
        if len(leading) == len(stated):
            return dict(zip(letters[:-2], stated, strict=True))
    raise NoraError(
        f"--axes {axes} does not fit the pages of {name}; name the axes from slowest to fastest "
        f"with their lengths, as in tz3c2yx for 3 planes of 2 channels ({LEGEND})."
    )


def _describe(lengths: dict[str, int]) -> str:
    return " x ".join(f"{length} {_NOUNS[axis]}" for axis, length in lengths.items())
