"""Joining files into one recording: in time, and across planes and channels."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from nora.core.arrays import Array
from nora.core.errors import NoraError, warn
from nora.io.formats.numbered import group_by_name
from nora.io.formats.ome import OmeImage, is_ome
from nora.io.formats.page_order import warn_if_volumes
from nora.io.formats.scanimage import open_scanimage, scanimage_metadata
from nora.io.formats.scanimage_header import is_scanimage, read_header
from nora.io.formats.tiff import open_pages, pages_as_requested, tiff_metadata
from nora.io.formats.tiff_pages import TiffPages, index_tiffs
from nora.io.recording import JoinedSource, Recording, Request, ScaledSource, Source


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
    source = _GridSource([[recording.source for recording in plane] for plane in grid])
    return replace(first, source=source, channel_names=channel_names if all(channel_names) else ())


def join_in_time(paths: Sequence[Path], recordings: Sequence[Recording]) -> Recording:
    if len(recordings) == 1:
        return recordings[0]
    recordings = _in_own_units(recordings)
    _check_alike(paths, recordings)
    return replace(recordings[0], source=JoinedSource([part.source for part in recordings]))


def _in_own_units(recordings: Sequence[Recording]) -> Sequence[Recording]:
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
    if len(paths) == 1:
        return _open_tiff_run(paths, request)
    (first,) = index_tiffs(paths[:1])
    if request.axes is None and is_ome(first):
        image = OmeImage(first, request.dataset)
        if {path for path in image.paths if path.is_file()} == {path.absolute() for path in paths}:
            return replace(image.recording(), details={"files": len(paths)})
    return open_series(paths, lambda run: _open_tiff_run(run, request, is_part=True))


def _open_tiff_run(paths: Sequence[Path], request: Request, *, is_part: bool = False) -> Recording:
    files = index_tiffs(paths)
    first = files[0]
    if request.axes is not None:
        if is_scanimage(first):
            metadata = scanimage_metadata(first, read_header(first))
        elif is_ome(first) and "BinaryOnly" not in first.description:
            metadata = OmeImage(first, request.dataset or "0").metadata()
        else:
            metadata = tiff_metadata(first)
        source = pages_as_requested(files, request)
        return Recording("TIFF", source, metadata, details={"axes": request.axes})
    if is_scanimage(first):
        return open_scanimage(files, request.dataset)
    if is_ome(first):
        image = OmeImage(first, request.dataset)
        if not is_part:
            return image.recording()
        if len(image.paths) > 1:
            return _open_part_of_set(image, files)
        images = [OmeImage(file, request.dataset) for file in files]
        warn_if_volumes([image.claim for image in images], first.path)
        return join_in_time([file.path for file in files], [image.recording() for image in images])
    if any("\nnora=" in file.description for file in files):
        # NORA's own files may each have a scale of their own.
        return join_in_time([file.path for file in files], [open_pages([file]) for file in files])
    return open_pages(files)


def _open_part_of_set(image: OmeImage, files: Sequence[TiffPages]) -> Recording:
    """Read some of an OME set's files as frames, if they hold a single plane and channel."""
    if not image.is_one_series([file.path for file in files]):
        raise NoraError(
            f"The files given with {files[0].path} are part of an OME set and mix its planes or "
            "channels; give its first file, and choose with --plane, --channel and --frames."
        )
    return replace(open_pages(files), format="OME-TIFF", metadata=image.metadata())


class _GridSource:
    """Sources of one plane and channel each, as `[plane][channel]`."""

    def __init__(self, grid: list[list[Source]]) -> None:
        self._grid = grid
        frames = min(source.sizes.frames for plane in grid for source in plane)
        self.sizes = grid[0][0].sizes._replace(
            frames=frames, planes=len(grid), channels=len(grid[0])
        )
        self.dtype = grid[0][0].dtype

    def read(self, start: int, stop: int, plane: int, channel: int) -> Array:
        return self._grid[plane][channel].read(start, stop, 0, 0)
