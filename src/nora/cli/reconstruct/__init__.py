"""`nora reconstruct`."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from nora.cli.console import say, show_progress
from nora.cli.options import MovieOptions, SessionOptions, session_record
from nora.cli.reconstruct.channels import ChannelOptions
from nora.cli.reconstruct.input import ScanOptions
from nora.cli.reconstruct.output import save_shifts, summarise
from nora.cli.reconstruct.settings import MethodOptions, RunOptions
from nora.core.errors import NoraError


def run(
    scan: Path,
    /,
    *,
    output: Annotated[Path, Parameter(alias="-o")],
    dtype: Literal["float32", "int16", "uint16"] = "float32",
    shifts: Path | None = None,
    report: Path | None = None,
    overwrite: bool = False,
    describing: ScanOptions | None = None,
    reading: MovieOptions | None = None,
    channels: ChannelOptions | None = None,
    solving: MethodOptions | None = None,
    running: RunOptions | None = None,
    session: SessionOptions = None,
) -> None:
    """Recover the whole movie from a scan.

    A long recording is fitted in batches. If a run is cut short, the same command carries on.

    Example: nora reconstruct scan.h5 -o movie.tif --report report.html

    Example: nora reconstruct lines.tif --schedule rows.csv --height 512 --blur 3.2 -o movie.tif

    Args:
        scan: A scan file, or a file or folder of recorded lines.
        output: The movie to write. Its extension picks the format: tif, h5, npy, zarr or nwb; or
            nora for the fitted model, which is far smaller and which nora export turns into those.
        dtype: The output's type. Values are in the input's units; integers record any scale.
        shifts: Also write each frame's motion in pixels to this CSV file.
        report: Also write an HTML page on how far the result can be trusted.
        overwrite: Replace outputs that exist.
    """
    started = time.monotonic()
    from nora.io.access.atomic import check_outputs
    from nora.pipeline.settings import RunSettings
    from nora.pipeline.to_files import Destination, reconstructed_to_files

    describing, reading = describing or ScanOptions(), reading or MovieOptions()
    solving, settings = solving or MethodOptions(), RunSettings(**asdict(running or RunOptions()))
    method = solving.build()
    if shifts and not method.motion:
        raise NoraError("There are no shifts while motion is not tracked; give --motion.")
    channels = channels or ChannelOptions()
    by_channel = channels.open(scan, describing, reading)
    outputs = {
        channel: [channels.paths(path, channel, len(scans)) for path in (output, shifts, report)]
        for channel, scans in by_channel.items()
    }
    paths = [path for kinds in outputs.values() for kind in kinds for path in kind]
    inputs = [scan, describing.schedule, describing.blur, solving.x0]
    check_outputs(paths, inputs=inputs, overwrite=overwrite)
    if report:
        from nora.report.page import check_report_output, write_report

        check_report_output(outputs[reading.channel][2][0], overwrite=overwrite)
    # Whole paths, by which nora evaluate finds these files from any folder.
    schedule = describing.schedule and describing.schedule.absolute()
    described = session_record(session, output)

    for channel, scans in by_channel.items():
        movies, tables, pages = outputs[channel]
        record = {
            "command": "reconstruct",
            "input": scan.absolute(),
            "options": vars(describing)
            | vars(reading)
            | {"schedule": schedule, "channel": channel},
            "channels": vars(channels),
            "shifts": tables[0].absolute() if len(tables) == 1 else None,
            **described,
        }
        if len(by_channel) > 1:
            say(f"Channel {channel}:")
        destination = Destination(movies, dtype, overwrite, record)
        with (
            show_progress() as progress,
            reconstructed_to_files(scans, method, destination, settings, progress, say) as results,
        ):
            for field, result in enumerate(results):
                say(summarise(result, movies[field]))
                if tables:
                    save_shifts(result, tables[field], overwrite=overwrite)
                if pages:
                    verdict = write_report(
                        pages[field],
                        result,
                        title=movies[field].name,
                        provenance=record,
                        overwrite=overwrite,
                        progress=progress,
                    )
                    say(f"Wrote {pages[field]}: {verdict.headline}")
    seconds, frames = time.monotonic() - started, sum(result.scan.frames for result in results)
    say(f"Took {seconds:.1f} s for {frames} frames.")
