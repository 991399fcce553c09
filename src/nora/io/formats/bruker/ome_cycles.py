"""Bruker series without their XML, whose OME headers make an image of each cycle."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from natsort import natsorted

from nora.core.errors import NoraError
from nora.io.formats.bruker.stage import cycles_at_position
from nora.io.formats.tiff.generic import open_pages
from nora.io.formats.tiff.ome import OmeImage, choose_image, is_ome, read_images
from nora.io.formats.tiff.pages import PageSource, index_tiff, index_tiffs
from nora.io.recording import JoinedSource, Recording

_NAME = re.compile(r"(.+)_Cycle\d+_.*Ch\d+_\d+(\.ome)?\.tiff?", re.IGNORECASE)


def open_cycles(paths: Sequence[Path], dataset: str | None) -> Recording | None:
    """Join the cycles at one position in time, or return None if these files are no such series.

    One file stands for its whole series, as it does for any OME set.
    """
    series = {_series(path) for path in paths}
    if len(series) > 1 or None in series:
        return None
    name = paths[0]
    if len(paths) == 1:
        paths = natsorted((path for path in name.parent.iterdir() if _series(path) in series), str)
    given = {path.absolute() for path in paths}
    images = _images(paths)
    if not images:
        return None
    if dataset is None or dataset.startswith("position"):
        images = [image for image in images if given.intersection(image.paths)]
        positions = [image.positions().mean(axis=0) for image in images]
        images = [images[cycle] for cycle in cycles_at_position(positions, dataset, name)]
    else:
        images = [choose_image(images, dataset, name)]
    named = [path for image in images for path in image.paths if path.is_file()]
    if given.issuperset(named):
        recording = _joined(images, name)
    elif all(image.is_one_series(list(given.intersection(image.paths))) for image in images):
        named = [path for path in named if path in given]
        recording = replace(open_pages(index_tiffs(named)), metadata=images[0].metadata())
    else:
        raise NoraError(
            f"The files given with {name} are part of a series and mix its planes or channels; "
            "give its folder, and choose with --plane, --channel and --frames."
        )
    details = {"files": len(named), "cycles": len(images)}
    return replace(recording, format="OME-TIFF", details=details)


def _series(path: Path) -> str | None:
    found = _NAME.fullmatch(path.name)
    return found[1] if found else None


def _images(paths: Sequence[Path]) -> list[OmeImage]:
    """Return the cycles' images, from one header or from one a cycle; none if there is just one."""
    images: list[OmeImage] = []
    covered: set[Path] = set()
    for path in paths:
        if path.absolute() in covered:
            continue
        file = index_tiff(path)
        found = read_images(file) if is_ome(file) else []
        named = {path for image in found for path in image.paths}
        if len(named) < 2 or file.path not in named:
            return []  # The headers do not tie the files together, so their names must.
        images += [image for image in found if covered.isdisjoint(image.paths)]
        covered |= named
    are_present = [any(path.is_file() for path in image.paths) for image in images]
    if are_present != sorted(are_present, reverse=True):
        lost = images[are_present.index(False)].paths[0]
        raise NoraError(
            f"{lost} is missing with its whole cycle, so later frames would shift in time; "
            "copy the whole recording again."
        )
    return images if len(images) > 1 else []


def _joined(images: Sequence[OmeImage], name: Path) -> Recording:
    if len(images) == 1:
        return images[0].recording()
    parts = [image.recording(is_volume=True) for image in images]
    z_travels = [depths[-1, 2] - depths[0, 2] for depths in map(OmeImage.positions, images)]
    for image, part, z_travel in zip(images, parts, z_travels, strict=True):
        source = part.source
        is_whole = image is images[-1] or source.sizes.frames == image.claim["t"]
        if not is_whole or source.sizes[1:] != parts[0].source.sizes[1:]:
            raise NoraError(
                f"The cycle of {image.paths[0].name} lacks files, or differs from the first in its "
                f"size, planes or channels; choose one cycle of {name} with --dataset NUMBER."
            )
        if z_travel * z_travels[0] < 0:
            assert isinstance(source, PageSource)
            source.index = source.index[:, ::-1]
    return replace(parts[0], source=JoinedSource([part.source for part in parts]))
