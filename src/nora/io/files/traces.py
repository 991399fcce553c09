"""Cells' traces as CSV or HDF5, written a few frames at a time."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.io.access.atomic import atomic_output, check_output
from nora.io.access.hdf5 import create_hdf5
from nora.io.access.reading import AnyPath
from nora.io.access.shielded_file import stop_if_write_failed
from nora.io.provenance import Provenance, comment_line, encode_provenance

FORMAT = "nora-traces"
FORMAT_VERSION = 1


def check_traces_output(path: AnyPath, *, overwrite: bool = False) -> Path:
    """Refuse an output that `save_traces` would refuse. Call it before long work starts."""
    if Path(path).suffix.lower() not in (".csv", ".h5", ".hdf5"):
        raise NoraError(f"The extension of {path} names no format for traces; use .csv or .h5.")
    return check_output(path, overwrite=overwrite)


def save_traces(
    blocks: Iterable[Array],
    path: AnyPath,
    *,
    ids: Array,
    frames: range,
    frame_rate_hz: float | None,
    provenance: Provenance | None = None,
    overwrite: bool = False,
) -> None:
    """Write consecutive `(cells, some frames)` blocks, which together cover `frames`."""
    target = check_traces_output(path, overwrite=overwrite)
    write = _write_csv if target.suffix.lower() == ".csv" else _write_hdf5
    with atomic_output(target, overwrite=overwrite) as draft:
        write(blocks, draft, ids, frames, frame_rate_hz, provenance)


def _write_csv(
    blocks: Iterable[Array],
    path: Path,
    ids: Array,
    frames: range,
    rate: float | None,
    provenance: Provenance | None,
) -> None:
    names = ["frame", *(["time_s"] if rate else []), *(f"cell_{cell}" for cell in ids)]
    styles = ["%d", *(["%.6f"] if rate else []), *["%.7g"] * len(ids)]
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(f"{comment_line(provenance)}{','.join(names)}\n")
        done = frames.start
        for block in blocks:
            numbers = np.arange(done, done + block.shape[1])
            times = [numbers / rate] if rate else []
            np.savetxt(file, np.column_stack([numbers, *times, block.T]), styles, delimiter=",")
            done += block.shape[1]


def _write_hdf5(
    blocks: Iterable[Array],
    path: Path,
    ids: Array,
    frames: range,
    rate: float | None,
    provenance: Provenance | None,
) -> None:
    with create_hdf5(path) as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["provenance"] = encode_provenance(provenance)
        file.attrs["first_frame"] = frames.start
        if rate:
            file.attrs["frame_rate_hz"] = rate
        file["ids"] = ids
        chunks = min(len(ids), 256), min(len(frames), 256)
        traces = file.create_dataset("traces", (len(ids), len(frames)), np.float32, chunks=chunks)
        done = 0
        for block in blocks:
            traces[:, done : done + block.shape[1]] = block
            stop_if_write_failed()
            done += block.shape[1]
