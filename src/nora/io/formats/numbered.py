"""Numbered files in a folder or glob: their order, and what their names say."""

import glob
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from natsort import natsorted, ns

from nora.core.errors import NoraError, warn
from nora.core.wording import listed
from nora.io.access.reading import OpenChoice
from nora.io.formats.tiff import pages as tiff_pages

# A folder's movie is in the first of these kinds that it has. Scanbox keeps a MAT file beside each.
_KINDS = (tiff_pages.SUFFIXES, (".sbx",), (".h5", ".hdf5", ".npy", ".mat"), (".mesc", ".nwb"))
_CHANNEL = re.compile(r"(?<![a-z])(?:ch(?:an|annel)?[_-]?\d+|chan[a-d](?![a-z])|c\d+)", re.I)
_PLANE = re.compile(r"(?<![a-z])(?:z|plane[_-]?|slice[_-]?)\d+", re.I)
# ThorImage names its TIFFs channel_well_tile_plane_time.
_THORIMAGE_PLANE = re.compile(
    r"(?<=^Chan[A-D]_\d{4}_\d{4}_)\d{4}|(?<=^Chan[A-D]_\d{3}_\d{3}_)\d{3}"
)


def is_glob(path: Path) -> bool:
    return not path.exists() and any(sign in str(path) for sign in "*?[")


def expand_glob(pattern: Path) -> list[Path]:
    """Return the files that match, in natural order. Windows' shells do not expand patterns."""
    # Brackets in the name of a folder that exists are no pattern.
    root = next(folder for folder in pattern.absolute().parents if folder.is_dir())
    rest = str(pattern.absolute().relative_to(root))
    matches = (root / name for name in glob.glob(rest, root_dir=root))  # noqa: PTH207
    found = _in_order([path for path in matches if path.is_file()])
    if not found:
        raise NoraError(f"No file matches {pattern}; check the pattern.")
    if len(kinds := _name_patterns(found)) > 1:
        warn(f"{pattern} matches unlike names ({listed(kinds, 4)}); joining them in time.")
    return found


def list_folder(folder: Path) -> list[Path]:
    """Return a folder's numbered TIFFs, or else its array files, in natural order."""
    files = [
        path
        for path in folder.iterdir()
        if not path.name.startswith(".") and not path.stem.endswith("_Preview") and path.is_file()
    ]
    by_kind = ([path for path in files if path.suffix.lower() in kind] for kind in _KINDS)
    found = next(filter(None, by_kind), None)
    if not found:
        raise NoraError(f"{folder} holds no movie; give a movie file, or the folder that has them.")
    patterns = _name_patterns(found)
    if len(patterns) > 1:
        choices = listed(f'"{pattern}" ({count})' for pattern, count in patterns.most_common())
        raise OpenChoice(
            f"{folder} holds files that are not one numbered series; give one file, or one of "
            f"the globs {choices} in that folder.",
            "path",
            (folder / pattern for pattern, _ in patterns.most_common()),
        )
    return _in_order(found)


def group_by_name(paths: Sequence[Path]) -> tuple[list[list[list[Path]]], list[str]]:
    """Return files as `[plane][channel][time]`, as their names say, and the channels' names."""
    groups = defaultdict(list)
    for path in paths:
        plane = _label(_THORIMAGE_PLANE, path) or _label(_PLANE, path)
        groups[plane, _label(_CHANNEL, path)].append(path)
    planes, channels = (natsorted({key[axis] for key in groups}) for axis in (0, 1))
    if len(groups) == len(planes) * len(channels) == len(paths) and len(planes) > len(channels):
        # One file for each plane is a single stack, whose slices count as frames.
        by_channel = [[groups[plane, channel][0] for plane in planes] for channel in channels]
        is_tiff = paths[0].suffix.lower() in tiff_pages.SUFFIXES
        if is_tiff and len(tiff_pages.index_tiff(paths[0])) == 1:
            return [by_channel], channels
    if len(groups) != len(planes) * len(channels):
        raise NoraError(
            f"The files beside {paths[0]} do not cover each of their planes and channels; "
            "give a glob that matches one plane of one channel."
        )
    for files in groups.values():
        _warn_of_gap(files)
    return [[groups[plane, channel] for channel in channels] for plane in planes], channels


def _name_patterns(paths: Sequence[Path]) -> Counter[str]:
    """Count the names with `*` in place of their numbers."""
    return Counter(re.sub(r"(?<=Chan)[A-D]|\d+(?=.*\.)", "*", path.name) for path in paths)


def _label(pattern: re.Pattern[str], path: Path) -> str:
    found = pattern.findall(path.stem)
    return str(found[-1]) if found else ""


def _in_order(paths: list[Path]) -> list[Path]:
    return natsorted(paths, alg=ns.PATH | ns.IGNORECASE)


def _warn_of_gap(paths: Sequence[Path]) -> None:
    """Warn where a series that mostly counts in ones skips a number."""
    numbers = [[int(number) for number in re.findall(r"\d+", path.stem)] for path in paths]
    steps = {
        at: after[-1] - before[-1]
        for at, (before, after) in enumerate(itertools.pairwise(numbers))
        if before and after and before[:-1] == after[:-1]
    }
    gaps = [at for at, step in steps.items() if step > 1]
    if gaps and len(gaps) <= len(steps) / 2:
        warn(
            f"The numbering skips from {paths[gaps[0]].name} to {paths[gaps[0] + 1].name}; "
            "if a file is missing, later frames are shifted in time."
        )
