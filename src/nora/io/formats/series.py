"""Joining files into one recording: in time, and across planes and channels."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from nora.core.errors import NoraError, warn
from nora.io.formats.bruker.ome_cycles import open_cycles
from nora.io.formats.numbered import group_by_name
from nora.io.formats.scanimage.header import is_scanimage
from nora.io.formats.scanimage.reader import open_scanimage, scanimage_metadata
from nora.io.formats.tiff.generic import open_pages, pages_as_requested, stated_step, tiff_metadata
from nora.io.formats.tiff.ome import OmeImage, is_ome, open_image
from nora.io.formats.tiff.page_order import pages_per_step, warn_if_volumes
from nora.io.formats.tiff.pages import PageSource, TiffPages, index_tiffs
from nora.io.recording import (
    GridSource,
    JoinedSource,
    Metadata,
    Recording,
    Request,
    ScaledSource,
    Source,
)


def open_series(paths: Sequence[Path], open_run: Callable[[list[Path]], Recording]) -> Recording:
    """Open files whose names may tell planes and channels apart. `open_run` joins in time."""
    groups, channel_names = group_by_name(paths)
    grid = [[open_run(run) for run in plane] for plane in groups]
    first = replace(grid[0][0], details={**grid[0][0].details, "files": len(paths)})
    if len(grid) == len(grid[0]) == 1:
        return first
    runs = [run for plane in groups for run in plane]
    recordings = [recording for plane in grid for recording in plane]
    _check_alike([run[0] for run in runs], recordings)
    if first.source.sizes[1:3] != (1, 1):
        raise NoraError(
            f"{paths[0]} has planes or channels of its own, and its name suggests more in other "
            "files; give one file, or a glob that matches one series."
        )
    lengths = {recording.source.sizes.frames for recording in recordings}
    if max(lengths) - min(lengths) > 1:
        raise NoraError(
            f"The planes or channels beside {paths[0]} have from {min(lengths)} to {max(lengths)} "
            "frames; give a glob that matches one plane of one channel."
        )
    if len(lengths) > 1:
        warn(f"Not every plane and channel has the last frame; reading {min(lengths)} frames.")
    source = GridSource([[recording.source for recording in plane] for plane in grid])
    return replace(first, source=source, channel_names=channel_names if all(channel_names) else ())


def join_in_time(paths: Sequence[Path], recordings: Sequence[Recording]) -> Recording:
    if len(recordings) == 1:
        return recordings[0]
    recordings = _unscaled(recordings)
    _check_alike(paths, recordings)
    return replace(recordings[0], source=JoinedSource([part.source for part in recordings]))


def _unscaled(recordings: Sequence[Recording]) -> Sequence[Recording]:
    """Undo the scales of integer files that NORA wrote, since each has its own."""
    if not any(part.metadata.is_scaled for part in recordings):
        return recordings
    return [
        replace(
            part,
            source=ScaledSource(part.source, part.metadata),
            metadata=replace(part.metadata, scale=1.0, offset=0.0),
        )
        for part in recordings
    ]


def _check_alike(paths: Sequence[Path], recordings: Sequence[Recording]) -> None:
    layouts = [
        (part.source.sizes[1:], part.source.dtype, part.metadata.scale, part.metadata.offset)
        for part in recordings
    ]
    for path, layout in zip(paths, layouts, strict=True):
        if layout != layouts[0]:
            raise NoraError(
                f"{path} differs from {paths[0].name} in size, type, scale, planes or channels; "
                "give one recording's files alone."
            )


def open_tiffs(paths: Sequence[Path], request: Request) -> Recording:
    """Open one TIFF or many. An OME header that names exactly these files lays them all out."""
    if request.axes is None and (cycles := open_cycles(paths, request.dataset)):
        return cycles
    if len(paths) == 1:
        return _open_tiff_run(paths, request)
    (first,) = index_tiffs(paths[:1])
    if request.axes is None and is_ome(first):
        image = open_image(first, request.dataset)
        given = {path.absolute() for path in paths}
        named = {path for each in image.siblings for path in each.paths if path.is_file()}
        if given in (named, named.intersection(image.paths)):
            return replace(image.recording(), details={"files": len(paths)})
    return open_series(paths, lambda run: _open_tiff_run(run, request, is_part=True))


def _open_tiff_run(paths: Sequence[Path], request: Request, *, is_part: bool = False) -> Recording:
    files = index_tiffs(paths)
    first = files[0]
    if request.axes is not None:
        source = pages_as_requested(files, request)
        metadata = _metadata_as_requested(files, source, request)
        return Recording("TIFF", source, metadata, details={"axes": request.axes})
    if is_scanimage(first):
        return open_scanimage(files, request.dataset)
    if is_ome(first):
        image = open_image(first, request.dataset)
        if not is_part:
            return image.recording()
        if len(image.paths) > 1:
            return _open_part_of_set(image, files)
        images = [open_image(file, request.dataset) for file in files]
        warn_if_volumes([image.claim for image in images], first.path)
        return join_in_time([file.path for file in files], [image.recording() for image in images])
    if any("\nnora=" in file.description for file in files):
        # NORA's own files may each have a scale of their own.
        return join_in_time([file.path for file in files], [open_pages([file]) for file in files])
    return open_pages(files)


def _metadata_as_requested(
    files: Sequence[TiffPages], source: Source, request: Request
) -> Metadata:
    """Return the metadata under `--axes`. Planes that the header omits divide its frame rate."""
    first, step = files[0], 1
    if isinstance(source, PageSource):
        index = source.index
        step = int(index[1, 0, 0] - index[0, 0, 0]) if len(index) > 1 else index.size
    if is_scanimage(first):
        return scanimage_metadata(files, step)
    if is_ome(first) and "BinaryOnly" not in first.description:
        image = open_image(first, request.dataset or "0")
        metadata, stated = image.metadata(), pages_per_step(image.claim)
    else:
        metadata, stated = tiff_metadata(first), stated_step(first)
    rate, sharing = metadata.frame_rate_hz, max(min(source.sizes.planes, step / stated), 1)
    return replace(metadata, frame_rate_hz=rate and rate / sharing)


def _open_part_of_set(image: OmeImage, files: Sequence[TiffPages]) -> Recording:
    """Read some of an OME set's files as frames, if they hold a single plane and channel."""
    if not image.is_one_series([file.path for file in files]):
        raise NoraError(
            f"The files given with {files[0].path} are part of an OME set and mix its planes or "
            "channels; give its first file, and choose with --plane, --channel and --frames."
        )
    return replace(open_pages(files), format="OME-TIFF", metadata=image.metadata())
