"""`nora plan`: the schedule, its timing and the slow mirror's waveform."""

import re
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from nora.cli.console import answer, answer_json, say
from nora.cli.options import JsonFlag
from nora.cli.plan.options import PilotOptions, ScannerOptions, WaveformOptions
from nora.core.errors import NoraError

if TYPE_CHECKING:
    from nora.acquisition.plan import Plan
    from nora.acquisition.waveform import Waveform

_PAPERS_BLUR_PX = 3.2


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
            settings go beside it, in NAME.plan.json.
        pattern: Evenly spaced lines with a new offset each frame, or the paper's random ones.
        mirror: Whether the slow mirror steps between lines, or runs steadily and tilts them.
            Most galvos can only ramp.
        period: Repeat the schedule after this many frames, to fit a hardware buffer.
        fields: Fields or planes that take turns.
        blur: The blur for the pilot and the printed command: a FWHM in pixels, or the file from
            nora calibrate. The pilot takes 3.2 by default.
        seed: Seeds the schedule.
        as_json: Print the plan as JSON.
        overwrite: Replace outputs that exist.
    """
    from nora.acquisition.plan import make_plan
    from nora.acquisition.waveform import check_motion, make_waveform
    from nora.io.atomic import check_outputs
    from nora.io.files.blur import read_blur
    from nora.report.plan_text import describe_plan

    scanner, drive = scanner or ScannerOptions(), drive or WaveformOptions()
    pilot = pilot or PilotOptions()
    timing, electronics = scanner.build(), drive.build()
    files = _name_outputs(output, drive)
    check_outputs(files.values(), inputs=[pilot.pilot, blur], overwrite=overwrite)
    pilot_blur = read_blur(_PAPERS_BLUR_PX if blur is None else blur)
    result: dict[str, Any] = {}
    if pilot.pilot:
        pilot_height, result["pilot"] = pilot.run(pilot.pilot, pilot_blur, pattern, seed)
        height = pilot_height if height is None else height
        speedup = _recommended(result["pilot"]) if speedup is None else speedup
    elif pilot != PilotOptions():
        raise NoraError("The options for a pilot need its recording; give --pilot MOVIE.")
    if height is None:
        raise NoraError("A plan needs the rows in the whole image; give --height.")
    if speedup is None:
        if fields == 1:
            raise NoraError("A plan needs a speedup; give --speedup, --fields or --pilot.")
        speedup = height / timing.lines_at_conventional_rate(height, fields)
    layout: dict[str, Any] = {"pattern": pattern, "mirror": mirror, "period": period}
    layout |= {"fields": fields, "seed": seed}
    plan = make_plan(timing, height, speedup, frames, **layout)
    result = plan.summary() | result
    waveform = None
    if electronics and drive.volts_per_row is None:
        check_motion(plan, electronics)
    elif electronics:
        waveform = make_waveform(plan, electronics)
        result["waveform"] = waveform.summary()
    result["settling_checked"] = drive.settle_us is not None
    result["reconstruct"] = _reconstruct_command(plan, output, blur)
    result["files"] = [str(path) for path in files.values()]
    settings = layout | {"blur": blur} | asdict(scanner) | asdict(drive) | asdict(pilot)
    _write(files, plan, waveform, result | {"settings": settings}, overwrite=overwrite)
    if as_json:
        answer_json(result)
    else:
        answer(describe_plan(result))


def _recommended(pilot: dict[str, Any]) -> float:
    if pilot["recommended_speedup"] is None:
        from nora.report.plan_text import describe_pilot

        say(describe_pilot(pilot))
        raise NoraError(
            "No speedup that was tried keeps the traces well enough; try lower --speedups, accept "
            "a lower --quality, or record a brighter pilot."
        )
    return float(pilot["recommended_speedup"])


def _name_outputs(schedule: Path | None, drive: WaveformOptions) -> dict[str, Path]:
    """Return every file to be written, by its role."""
    from nora.io.files.figure import check_figure_name
    from nora.io.files.schedule import check_schedule_name
    from nora.io.files.waveform import check_waveform_name

    files: dict[str, Path] = {}
    if schedule:
        files["schedule"] = check_schedule_name(schedule)
        files["record"] = schedule.with_suffix(".plan.json")
    if drive.waveform:
        if not schedule:
            raise NoraError("The recording will need its schedule; give -o with --waveform.")
        files["waveform"] = check_waveform_name(drive.waveform)
    if plot := drive.plot or (drive.waveform and drive.waveform.with_suffix(".png")):
        files["plot"] = check_figure_name(plot)
    return files


def _write(
    files: dict[str, Path],
    plan: "Plan",
    waveform: "Waveform | None",
    record: dict[str, Any],
    *,
    overwrite: bool,
) -> None:
    from nora.io.files.figure import save_figure
    from nora.io.files.record import write_json
    from nora.io.files.schedule import write_schedule
    from nora.io.files.waveform import write_waveform

    if waveform and "plot" in files:
        from nora.report.waveform import draw_waveform

        save_figure(draw_waveform(waveform), files["plot"], overwrite=overwrite)
    if waveform and "waveform" in files:
        write_waveform(waveform.volts, files["waveform"], overwrite=overwrite)
    if "schedule" in files:
        write_schedule(plan.schedule(), files["schedule"], overwrite=overwrite)
        write_json(record, files["record"], overwrite=overwrite)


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
