"""`nora cells`."""

import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from nora.cli.console import say, show_progress
from nora.cli.options import MovieOptions, SessionOptions, session_record
from nora.cli.reconstruct.input import ScanOptions
from nora.cli.reconstruct.output import field_paths
from nora.core.errors import NoraError, warn

if TYPE_CHECKING:
    from nora.core.scan import Scan

_WIDEST_FRAME = 4.5
_KNOWN = Parameter(group="Cells that are known already")
_LONG = Parameter(group="Long recordings")


def run(
    scan: Path,
    /,
    *,
    output: Annotated[list[Path], Parameter(alias="-o")],
    report: Path | None = None,
    motion: Annotated[bool, Parameter(negative="--no-motion")] = True,
    dimming: Annotated[bool | None, Parameter(negative="--brightening")] = None,
    overwrite: bool = False,
    profiles: Annotated[list[Path] | None, _KNOWN] = None,
    reference: Annotated[list[Path] | None, _KNOWN] = None,
    describing: ScanOptions | None = None,
    reading: MovieOptions | None = None,
    batch_frames: Annotated[int | None, _LONG] = None,
    workers: Annotated[int, _LONG] = 1,
    scheduler: Annotated[str | None, _LONG] = None,
    session: SessionOptions = None,
) -> None:
    """Find the cells in a scan or an ordinary recording, and their traces, straight from the lines.

    A long recording is traced in batches. If a run is cut short, the same command carries on.

    Example: nora cells scan.h5 -o cells.h5 -o cells.csv --report cells.html

    Example: nora cells lines.tif --schedule rows.csv --profiles suite2p/plane0 -o cells.h5

    Args:
        scan: A scan file, recorded lines with --schedule, or an ordinary recording.
        output: What to write; repeat it for several formats. The extension picks h5, csv, mat,
            nwb, tif (labels) or zip (ImageJ's ROIs), and a name without one is a Suite2p folder.
        report: Also write an HTML page of the cells, and of how far they can be trusted.
        motion: Track and undo motion.
        dimming: Whether activity dims the indicator. By default the lines decide.
        overwrite: Replace outputs that exist.
        profiles: Trace these cells: a label image, a binary mask, a stack, RoiSet.zip, Cellpose's
            _seg.npy, a Suite2p folder, CaImAn's HDF5 or a cells file. Repeat it for each field.
        reference: The image that they were drawn on, by which they are laid on the scan. By
            default the one that their file carries. Repeat it for each field.
        batch_frames: The most frames to fit at once, which sets the memory. By default as many as
            make 32 million samples, between 300 and 6000.
        workers: Processes that trace batches side by side, each with the memory of one batch.
        scheduler: The address of a Dask scheduler, such as tcp://host:8786, to run on its cluster.
    """
    started = time.monotonic()
    from nora.evaluation.cell_verdict import judge_cells
    from nora.io.atomic import check_outputs
    from nora.io.cells import cells_output_paths, check_cells_output
    from nora.io.movies import frame_range
    from nora.pipeline.cells import given_profiles
    from nora.pipeline.cells.batched import Job
    from nora.pipeline.cells.resuming import cell_finder
    from nora.pipeline.reconstruction import RunSettings

    describing, reading = describing or ScanOptions(), reading or MovieOptions()
    settings = RunSettings(batch_frames=batch_frames, workers=workers, scheduler=scheduler)
    wholes = _open(scan, describing, replace(reading, frames=None))
    first, last = frame_range(reading.frames, wholes[0].frames)
    scans = [whole.window(first, min(last, whole.frames)) for whole in wholes]
    targets = list(zip(*(field_paths(path, len(scans)) for path in output), strict=True))
    pages = field_paths(report, len(scans))
    files = [check_cells_output(path, overwrite=overwrite) for paths in targets for path in paths]
    files = [file for path in files for file in cells_output_paths(path)]
    inputs = [scan, describing.schedule, describing.blur, *(profiles or ()), *(reference or ())]
    check_outputs([*files, *pages], inputs=inputs, overwrite=overwrite)
    if pages:
        from nora.report.cells.page import write_cells_report
        from nora.report.document import check_report_output

        check_report_output(pages[0], overwrite=overwrite)
    known = (
        _for_each("--profiles", profiles, len(scans)),
        _for_each("--reference", reference, len(scans)),
    )
    jobs = [
        Job.plan(one, given_profiles(masks, image, one), motion, batch_frames, dimming)
        for one, masks, image in zip(scans, *known, strict=True)
    ]
    schedule = describing.schedule and describing.schedule.absolute()
    options = {"schedule": schedule, "profiles": profiles, "reference": reference}
    record = {
        "command": "cells",
        "input": scan.absolute(),
        "options": vars(describing) | vars(reading) | options,
    }
    for path in output if session is not None else ():
        if path.suffix.lower() == ".nwb":
            record |= session_record(session, path)
    if "session" not in record:
        record |= session_record(session, output[0])

    with show_progress() as progress, cell_finder(jobs, output[0], settings, progress) as found:
        for field, cells in enumerate(found):
            provenance = {**cells.provenance, **record, "field": field}
            cells = replace(cells, first_frame=first, provenance=provenance)
            for path in targets[field]:
                cells.save(path, overwrite=overwrite, progress=progress)
                say(f"Wrote {path}.")
            if pages:
                title = targets[field][0].name
                write_cells_report(
                    pages[field], cells, title=title, overwrite=overwrite, progress=progress
                )
                say(f"Wrote {pages[field]}.")
            somata = int((cells.accepted & (cells.kinds == "soma")).sum())
            verdict = judge_cells(cells)
            say(
                f"Cells: {cells.accepted.sum()} accepted of {len(cells)}, {somata} of them somata, "
                f"over {cells.frames} frames.\n{verdict.headline}"
                + ("" if verdict.level == "good" else f" {verdict.advice}")
            )
    say(f"Took {time.monotonic() - started:.1f} s for {sum(one.frames for one in scans)} frames.")


def _open(path: Path, describing: ScanOptions, reading: MovieOptions) -> "list[Scan]":
    """Return a scan for each field. Without a schedule, frames are an ordinary recording's."""
    from nora.io.files.blur import read_blur
    from nora.io.files.scan import is_scan_file
    from nora.pipeline.cells import as_scan

    if describing.schedule is not None or is_scan_file(path):
        return describing.open(path, reading)
    scan = as_scan(reading.open(path))
    given = {name: value for name, value in describing.given().items() if value is not None}
    if (
        given.pop("height", scan.height) != scan.height
        or given.pop("fields", 1) != 1
        or "tilt" in given
    ):
        raise NoraError(
            f"Without --schedule, {path} is taken as an ordinary recording of one field; give "
            "--schedule if it holds scanned lines, or leave out --height, --fields and --tilt."
        )
    if scan.width > _WIDEST_FRAME * scan.height:
        warn(
            f"{path} is taken as an ordinary recording, but its frames are only {scan.height} rows "
            f"by {scan.width}; give --schedule if it holds scanned lines."
        )
    if "blur" in given:
        given["blur"] = read_blur(given["blur"])
    return [scan.replace(**given)]


def _for_each(flag: str, paths: list[Path] | None, fields: int) -> list[Path] | list[None]:
    if paths and len(paths) != fields:
        raise NoraError(
            f"{flag} is given {len(paths)} times, but the scan has {fields} fields; give it once "
            "for each field, in their order."
        )
    return paths or [None] * fields
