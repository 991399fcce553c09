"""Plain, ImageJ and tifffile's own TIFFs, and the TIFF that NORA writes."""

import json
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tifffile

from nora.core.errors import NoraError
from nora.core.movie import Movie
from nora.core.version import __version__
from nora.io.access.reading import OpenChoice, positive
from nora.io.axes import ArraySource, orders_around_frame, resolve_axes, unlabelled_axes
from nora.io.formats.tiff.page_order import (
    arrange_pages,
    pages_per_step,
    reconcile_axes,
    requested_lengths,
    warn_if_volumes,
    with_time,
)
from nora.io.formats.tiff.pages import PageSource, TiffPages, open_tiff, page_starts, stated_shape
from nora.io.recording import Metadata, Recording, Request, Source
from nora.io.units import length_um, rate_hz

# Classic TIFF has 32-bit offsets. This leaves 32 MB for the header before BigTIFF is needed.
_CLASSIC_LIMIT_BYTES = 2**32 - 2**25
# An upper bound on the tags of one page.
_DIRECTORY_BYTES = 256
# A larger pixel is a resolution for printing: even 1200 dpi is 21 µm.
_COARSEST_PIXEL_UM = 20
_IMAGEJ_AXES = {"t": "frames", "z": "slices", "c": "channels"}


def open_pages(files: Sequence[TiffPages]) -> Recording:
    """Return the recording in files that follow one another, each with a header of its own."""
    first = files[0]
    claims = [_claim(file) for file in files]
    pages, name = int(page_starts(files)[-1]), first.path
    if claims[0] is None:
        lengths = {"t": pages}
    elif len(files) == 1:
        lengths = reconcile_axes(claims[0], pages, name, is_cut=first.is_cut)
    else:
        lengths = _pooled_lengths(files, claims)
    source = PageSource(files, arrange_pages(pages, lengths, name))
    return Recording("ImageJ TIFF" if _imagej(first) else "TIFF", source, tiff_metadata(first))


def pages_as_requested(files: Sequence[TiffPages], request: Request) -> Source:
    """Return the pages laid out by `--axes`, whatever the header says."""
    assert request.axes is not None
    pages, name = int(page_starts(files)[-1]), files[0].path
    if len(request.axes) > 3:
        lengths = requested_lengths(request.axes, _stated_lengths(files[0]), name)
        return PageSource(files, arrange_pages(pages, lengths, name))
    in_order = Recording("TIFF", PageSource(files, np.arange(pages).reshape(-1, 1, 1)))
    stack = in_order.movie(str(name), channel=0, plane=0)
    axes = resolve_axes(str(name), stack.shape, request, labelled=None, usual="tyx")
    return ArraySource(stack, axes)


def stated_step(file: TiffPages) -> int:
    """Return how many pages lie between two frames, by an ImageJ header's own account."""
    return pages_per_step((_claim(file) or {}) if _imagej(file) else {})


def tiff_metadata(file: TiffPages) -> Metadata:
    entries = _imagej(file)
    if "nora" in entries:
        return Metadata.from_attributes(json.loads(entries["nora"]))
    rate = rate_hz(entries.get("finterval"), entries.get("tunit", "s"))
    with open_tiff(file.path) as tiff:
        pixels, units = tiff.pages.first.tags.valueof("XResolution", (0, 0))
        in_centimetres = tiff.pages.first.resolutionunit == tifffile.RESUNIT.CENTIMETER
    size = length_um(pixels and units / pixels, entries.get("unit", "cm" if in_centimetres else ""))
    is_for_printing = "unit" not in entries and size and size > _COARSEST_PIXEL_UM
    # ImageJ leaves out a spacing of 1.
    spacing = entries.get("spacing", 1 if "slices" in entries else None)
    step = length_um(spacing, entries.get("zunit", entries.get("unit")))
    return Metadata(rate, None if is_for_printing else size, z_step_um=step)


def write_tiff(movie: Movie, path: Path, metadata: Metadata) -> None:
    """Write one page a frame, with a header from which ImageJ takes the time and length scales."""
    frames, height, width = movie.shape
    entries: dict[str, object] = {"ImageJ": "1.11a", "images": frames, "frames": frames}
    if metadata.frame_rate_hz:
        entries["finterval"] = 1 / metadata.frame_rate_hz
    if metadata.pixel_size_um:
        entries["unit"] = "um"
    entries["nora"] = json.dumps(metadata.to_attributes())
    size = frames * (height * width * movie.dtype.itemsize + _DIRECTORY_BYTES)
    tifffile.imwrite(
        path,
        (frame.tobytes() for frame in movie),
        shape=movie.shape,
        dtype=movie.dtype,
        bigtiff=size > _CLASSIC_LIMIT_BYTES,
        photometric="minisblack",
        rowsperstrip=height,
        resolution=(1 / (metadata.pixel_size_um or 1),) * 2,
        resolutionunit="none",
        description="".join(f"{key}={value}\n" for key, value in entries.items()),
        software=f"NORA {__version__}",
        metadata=None,
    )


def _imagej(file: TiffPages) -> dict[str, str]:
    if not file.description.startswith("ImageJ="):
        return {}
    return dict(line.split("=", 1) for line in file.description.splitlines() if "=" in line)


def _stated_lengths(file: TiffPages) -> list[int]:
    """Return the lengths above 1 that the header gives to the axes across pages."""
    if entries := _imagej(file):
        lengths = [int(positive(entries.get(key)) or 1) for key in _IMAGEJ_AXES.values()]
    else:
        lengths = (stated_shape(file.description) or ([], None))[0][:-2]
    return [length for length in lengths if length > 1]


def _claim(file: TiffPages) -> dict[str, int] | None:
    """Return the axes across pages that a header claims, slowest first, if it claims any."""
    stated = stated_shape(file.description)
    if file.samples > 1:
        # tifffile takes a stack of 3 or 4 frames for one colour image, unless told otherwise.
        if stated and stated[0] == [file.samples, *file.shape] and stated[1] is None:
            return {"t": len(file)}
        return {"t": len(file) // file.samples, "c": file.samples}
    if entries := _imagej(file):
        claim = {axis: int(positive(entries.get(key)) or 1) for axis, key in _IMAGEJ_AXES.items()}
        if math.prod(claim.values()) > 1:
            return claim
        return {"t": int(positive(entries["images"]) or 1)} if "images" in entries else None
    if stated is None:
        return None
    shape, axes = stated
    while len(shape) > 2 and shape[-1] == 1 and tuple(shape[-2:]) != file.shape:
        shape = shape[:-1]
    letters = (axes or "q" * len(shape)).lower()
    if letters.endswith("xy") or set(letters[len(shape) - 2 : len(shape)]) & set(_IMAGEJ_AXES):
        raise OpenChoice(
            f"{file.path} has axes {axes}, so its pages are not frames; confirm them with "
            f"--axes {letters}, or save it as TYX.",
            "axes",
            [letters, "tyx"],
        )
    across = [(axis, size) for axis, size in zip(letters, shape[:-2], strict=False) if size > 1]
    if len(across) <= 1 and not any(axis == "c" for axis, _ in across):
        claimed = math.prod(shape[:-2])
        # A file that was appended to has a description for each piece.
        is_piece = any(map(stated_shape, file.descriptions([claimed]))) if claimed else False
        return None if is_piece else {"t": claimed}
    claim = dict(across)
    if len(claim) < len(across) or not set(claim) <= set(_IMAGEJ_AXES):
        orders = orders_around_frame([size for _, size in across], len(across))
        raise unlabelled_axes(file.path, shape, orders or ["tyx"])
    return claim


def _pooled_lengths(
    files: Sequence[TiffPages], claims: list[dict[str, int] | None]
) -> dict[str, int]:
    """Return the axes of several files as one run of pages, with time slowest."""
    within_frame = [list(with_time(claim or {}).items())[1:] for claim in claims]
    for file, axes in zip(files, within_frame, strict=True):
        if axes != within_frame[0] or "t" in dict(axes):
            raise NoraError(
                f"The planes and channels of {file.path} do not follow on from those of "
                f"{files[0].path.name}; give one file at a time, or lay them out with --axes."
            )
    pages, first_claim = sum(map(len, files)), claims[0] or {}
    if math.prod(first_claim.values()) in (len(files[0]), pages):
        warn_if_volumes([claim or {} for claim in claims], files[0].path)
        return {"t": 1, **dict(within_frame[0])}
    return reconcile_axes(first_claim, pages, files[0].path, is_cut=files[-1].is_cut)
