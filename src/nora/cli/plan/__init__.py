"""`nora plan`: the schedule, its timing and the slow mirror's waveform."""

import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from nora.cli.console import answer, answer_json, show_progress
from nora.cli.options import JsonFlag
from nora.cli.plan.options import PilotOptions, ScannerOptions, WaveformOptions
from nora.core.errors import NoraError

if TYPE_CHECKING:
    from nora.acquisition.plan import Plan
    from nora.acquisition.waveform import Waveform


def run(
    *,
    height: int | None = None,
    speedup: float | None = None,
    frames: int = 1000,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    pattern: Literal["comb", "random"] = "comb",
    mirror: Literal["staircase", "ramp"] = "staircase",
    period: int | None = None,
    fields: int = 1,
    blur: str | None = None,
    seed: int = 0,
    as_json: JsonFlag = False,
    overwrite: bool = False,
    scanner: ScannerOptions | None = None,
    drive: WaveformOptions | None = None,
    pilot: PilotOptions | None = None,
) -> None:
    """Write a schedule and the slow mirror's waveform, and give the true frame rate.

    Example: nora plan --height 512 --speedup 8 --line-rate 15840 --flyback-ms 1 -o rows.csv

    Args:
        height: Rows in the whole image. With --pilot, the pilot's by default.
        speedup: The height over the lines in a frame. By default, the one that --pilot recommends,
            or the one that gives all --fields the conventional frame rate.
        frames: Frames to record, of each field.
        output: The schedule to write, as CSV, TSV, npy or MAT, with rows counted from 0. Its
            settings go beside it, in NAME.plan.json, where nora reconstruct finds them.
        pattern: Evenly spaced lines with a new offset each frame, or the paper's random ones.
        mirror: Whether the slow mirror steps between lines, or runs steadily and tilts them.
            Most galvos can only ramp.
        period: Repeat the schedule after this many frames, to fit a hardware buffer.
        fields: Fields or planes that take turns.
        blur: The blur for the pilot and the reconstruction: a FWHM in pixels, or the file from
            nora calibrate. The pilot takes 3.2 by default.
        seed: Seeds the schedule.
        as_json: Print the plan as JSON.
        overwrite: Replace outputs that exist.
    """
    from nora.acquisition.waveform import check_motion, make_waveform
    from nora.io.access.atomic import check_outputs
    from nora.report.rig.plan_text import describe_plan
    from nora.rig.planning import plan

    scanner, drive = scanner or ScannerOptions(), drive or WaveformOptions()
    pilot, electronics = pilot or PilotOptions(), drive.build()
    files = _name_outputs(output, drive)
    check_outputs(files.values(), inputs=[pilot.pilot, blur], overwrite=overwrite)
    layout: dict[str, Any] = {"pattern": pattern, "mirror": mirror, "period": period}
    layout |= {"fields": fields, "seed": seed, "blur": blur}
    with show_progress() as progress:
        arguments = layout | asdict(scanner.build()) | pilot.arguments()
        planned = plan(height, speedup, frames, progress=progress, **arguments)
    result, waveform = dict(planned.figures), None
    if electronics and drive.volts_per_row is None:
        check_motion(planned.layout, electronics)
    elif electronics:
        waveform = make_waveform(planned.layout, electronics)
        result["waveform"] = waveform.summary()
    result["settling_checked"] = drive.settle_us is not None
    result["reconstruct"] = _reconstruct_command(planned.layout, output, blur)
    result["files"] = [str(path) for path in files.values()]
    if waveform:
        _write_waveform(files, waveform, overwrite=overwrite)
    if output:
        settings = layout | asdict(scanner) | asdict(drive) | asdict(pilot)
        replace(planned, figures=result, settings=settings).save(output, overwrite=overwrite)
    if as_json:
        answer_json(result)
    else:
        answer(describe_plan(result))


def _name_outputs(schedule: Path | None, drive: WaveformOptions) -> dict[str, Path]:
    """Return every file to be written, by its role."""
    from nora.io.files.figure import check_figure_name
    from nora.io.files.plan import plan_path
    from nora.io.files.schedule import check_schedule_name
    from nora.io.files.waveform import check_waveform_name

    files: dict[str, Path] = {}
    if schedule:
        files["schedule"] = check_schedule_name(schedule)
        files["record"] = plan_path(schedule)
    if drive.waveform:
        if not schedule:
            raise NoraError("The recording will need its schedule; give -o with --waveform.")
        files["waveform"] = check_waveform_name(drive.waveform)
    if plot := drive.plot or (drive.waveform and drive.waveform.with_suffix(".png")):
        files["plot"] = check_figure_name(plot)
    return files


def _write_waveform(files: dict[str, Path], waveform: "Waveform", *, overwrite: bool) -> None:
    from nora.io.files.figure import save_figure
    from nora.io.files.waveform import write_waveform

    if "plot" in files:
        from nora.report.rig.waveform import draw_waveform

        save_figure(draw_waveform(waveform), files["plot"], overwrite=overwrite)
    if "waveform" in files:
        write_waveform(waveform.volts, files["waveform"], overwrite=overwrite)


def _reconstruct_command(plan: "Plan", schedule: Path | None, blur: str | None) -> str:
    words = ["nora", "reconstruct", "LINES.tif", "--schedule", str(schedule or "ROWS.csv")]
    words += ["--height", str(plan.height), "--blur", blur or "BLUR"]
    words += ["--frame-rate", f"{plan.frame_rate_hz:.7g}"]
    if plan.tilt:
        words += ["--tilt", f"{plan.tilt:.4g}"]
    if not plan.scanner.bidirectional:
        words.append("--unidirectional")
    if plan.fields > 1:
        words += ["--fields", str(plan.fields)]
    # Double quotes are the kind that every shell takes, on Windows too.
    quoted = [word if re.fullmatch(r"[\w./:-]+", word) else f'"{word}"' for word in words]
    return " ".join([*quoted, "-o", "movie.tif"])
