"""Telling which format a path holds, by its content wherever that is possible."""

from dataclasses import replace
from pathlib import Path

import h5py

from nora.core.errors import NoraError
from nora.io.access.reading import AnyPath, existing_path, first_bytes, is_zarr_store, reading
from nora.io.cells.hdf5 import is_cells_file
from nora.io.files.model import is_model_file, open_model_recording
from nora.io.files.scan import is_scan_file
from nora.io.formats import mat, npy, thorimage
from nora.io.formats.bruker.reader import find_prairie_xml, open_bruker
from nora.io.formats.femtonics import open_femtonics
from nora.io.formats.inscopix import open_inscopix
from nora.io.formats.numbered import expand_glob, is_glob, list_folder
from nora.io.formats.nwb import is_nwb, open_nwb
from nora.io.formats.plain_hdf5 import open_plain_hdf5
from nora.io.formats.scanbox import open_scanbox
from nora.io.formats.series import join_in_time, open_series, open_tiffs
from nora.io.formats.tiff import pages as tiff_pages
from nora.io.formats.zarr_store import open_zarr
from nora.io.recording import Metadata, Recording, Request, check_sizes

_READABLE = "TIFF, HDF5, NWB, MAT, npy, Zarr, Bruker, ThorImage, Scanbox, Femtonics or Inscopix"
_WITH_DATASETS = ("HDF5", "MAT", "NWB", "Zarr", "OME-TIFF", "Femtonics", "Bruker")


def open_recording(path: AnyPath, request: Request) -> Recording:
    """Open a file, folder or glob with all its planes and channels, reading only headers."""
    given = Path(path)
    with reading(given, "a movie"):
        if is_glob(given):
            recording = _open_files(expand_glob(given), request)
        else:
            recording = _open_path(existing_path(given), request)
    check_sizes(recording.source.sizes, given)
    has_datasets = recording.format in _WITH_DATASETS or recording.crops
    if request.dataset is not None and not has_datasets:
        raise NoraError(f"{given} holds one recording and no datasets; leave out --dataset.")
    if request.axes is not None and "axes" not in recording.details:
        raise NoraError(f"The axes of {recording.format} recordings are fixed; leave out --axes.")
    return recording


def _open_path(path: Path, request: Request) -> Recording:
    if is_zarr_store(path):
        return open_zarr(path, request)
    if xml := find_prairie_xml(path):
        return open_bruker(xml, request.dataset)
    if raw := thorimage.find_raw_file(path):
        return thorimage.open_thorimage(raw)
    if not path.is_dir():
        return _open_files([path], request)
    recording = _open_files(list_folder(path), request)
    if (path / thorimage.EXPERIMENT).is_file() and recording.metadata == Metadata():
        settings = thorimage.read_experiment(path)
        return replace(recording, metadata=thorimage.experiment_metadata(settings, path))
    return recording


def _open_files(paths: list[Path], request: Request) -> Recording:
    if first_bytes(paths[0]).startswith(tiff_pages.SIGNATURES):
        return open_tiffs(paths, request)
    if len(paths) == 1:
        return _open_file(paths[0], request)
    return open_series(
        paths, lambda run: join_in_time(run, [_open_file(path, request) for path in run])
    )


def _open_file(path: Path, request: Request) -> Recording:
    head = first_bytes(path)
    if path.suffix.lower() == ".sbx":
        return open_scanbox(path)
    if path.suffix.lower() == ".mesc":
        return open_femtonics(path, request)
    if path.suffix.lower() == ".isxd":
        return open_inscopix(path)
    if head.startswith(npy.SIGNATURE):
        return npy.open_npy(path, request)
    if head.startswith(mat.SIGNATURE):
        return mat.open_mat(path, request)
    if not h5py.is_hdf5(path):
        cause = "is empty" if not head else "is damaged or in no format that NORA reads"
        raise NoraError(f"{path} {cause}; give a movie as {_READABLE}.")
    if is_model_file(path):
        return open_model_recording(path)
    if is_nwb(path):
        return open_nwb(path, request)
    if request.dataset is None and is_scan_file(path):
        raise NoraError(
            f"{path} is a scan and not a movie; turn it into one with nora reconstruct, "
            "or read its lines with --dataset lines."
        )
    if request.dataset is None and is_cells_file(path):
        raise NoraError(f"{path} holds cells and no movie; give a movie, or this as --profiles.")
    if path.suffix.lower() == ".mat":
        return mat.open_mat(path, request)
    return open_plain_hdf5(path, request)
