"""Neurodata Without Borders, whose image series are stored as (t, x, y)."""

from pathlib import Path
from typing import Any

import numpy as np

from nora.core.errors import NoraError, import_extra
from nora.core.movie import Movie
from nora.core.records.session import Session
from nora.io.access.hdf5 import Hdf5Array, as_text, fill_array, numeric_datasets, open_hdf5
from nora.io.access.reading import positive
from nora.io.nwb_file import new_nwb_file, written_nwb
from nora.io.provenance import decode_provenance, encode_provenance
from nora.io.recording import Metadata, Recording, Request
from nora.io.stored import StoredArray, array_recording
from nora.io.units import length_um, rate_hz

_SERIES_TYPES = ("TwoPhotonSeries", "OnePhotonSeries", "ImageSeries")
_SERIES_NAME = "TwoPhotonSeries"
_TIMESTAMPS_SAMPLED = 10_000


def is_nwb(path: Path) -> bool:
    with open_hdf5(path) as file:
        return "nwb_version" in file.attrs


def open_nwb(path: Path, request: Request) -> Recording:
    """Read with h5py alone, since pynwb would hold the file open and is an optional extra."""
    with open_hdf5(path, "an NWB file") as file:
        series = [
            dataset.parent
            for dataset in numeric_datasets(file)
            if dataset.name.endswith("/data")
            and as_text(dataset.parent.attrs.get("neurodata_type")) in _SERIES_TYPES
        ]
        arrays = [_stored(group) for group in series if group["data"].size]
        if not arrays and any("external_file" in group for group in series):
            raise NoraError(f"{path} only points to movies in other files; give one of those.")
    return array_recording("NWB", path, arrays, request)


def write_nwb(movie: Movie, path: Path, metadata: Metadata) -> None:
    """Write a `TwoPhotonSeries`, with the session that the provenance holds."""
    pynwb = import_extra("pynwb", "nwb")
    frames, height, width = movie.shape
    session = Session.from_provenance(metadata.provenance)
    file, plane = new_nwb_file(session, metadata.frame_rate_hz, metadata.pixel_size_um)
    empty = pynwb.H5DataIO(
        shape=(frames, width, height), dtype=movie.dtype, chunks=(1, width, height)
    )
    series = pynwb.ophys.TwoPhotonSeries(
        name=_SERIES_NAME,
        description="Written by NORA; the comments say how, as JSON.",
        comments=encode_provenance(metadata.provenance),
        data=empty,
        dimension=[width, height],
        imaging_plane=plane,
        rate=plane.imaging_rate,
        unit="a.u.",
        conversion=float(metadata.scale),
        offset=float(metadata.offset),
    )
    file.add_acquisition(series)
    with written_nwb(file, path) as written:
        fill_array(_Transposed(written[f"acquisition/{_SERIES_NAME}/data"]), movie)


class _Transposed:
    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset

    def __setitem__(self, when: slice, frames: Any) -> None:
        self._dataset[when] = frames.transpose(0, 2, 1)


def _stored(series: Any) -> StoredArray:
    data = series["data"]
    metadata = Metadata(
        _frame_rate(series),
        _pixel_size(series),
        float(data.attrs.get("conversion", 1)),
        float(data.attrs.get("offset", 0)),
        decode_provenance(series.attrs.get("comments")),
    )
    warning = None
    size = tuple(np.ravel(series["dimension"])[:2].tolist()) if "dimension" in series else ()
    if size != data.shape[1:3] and size[::-1] == data.shape[1:3]:
        warning = (
            f"has shape {data.shape} but gives its (x, y) size as {size}; give --axes txy if it "
            "is stored as NWB prescribes, or --axes tyx if rows come first"
        )
    axes = "txyz"[: data.ndim] if data.ndim in (3, 4) else None
    return StoredArray(
        series.name.strip("/"), Hdf5Array(data), axes, metadata=metadata, axes_warning=warning
    )


def _frame_rate(series: Any) -> float | None:
    if "starting_time" in series:
        return positive(series["starting_time"].attrs.get("rate"))
    if len(series.get("timestamps", ())) > 1:
        return rate_hz(np.median(np.diff(series["timestamps"][:_TIMESTAMPS_SAMPLED])))
    return None


def _pixel_size(series: Any) -> float | None:
    spacing = series.get("imaging_plane/grid_spacing")
    if spacing is None:
        return None
    return length_um(np.ravel(spacing)[0], as_text(spacing.attrs.get("unit", "meters")))
