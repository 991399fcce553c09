"""The report: one HTML file that needs no network."""

import base64
import hashlib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from nora.core.errors import NoraError
from nora.core.progress import Progress, silent
from nora.core.version import __version__
from nora.evaluation.comparison import Evaluation, Subject
from nora.evaluation.verdict import Verdict, judge, judge_coverage, judge_held_out
from nora.io.atomic import atomic_output, check_output
from nora.io.provenance import Provenance
from nora.io.reading import AnyPath
from nora.pipeline.result import Result
from nora.report import plots
from nora.report.clip import make_clip
from nora.report.images import draw_images
from nora.report.material import Material, gather
from nora.report.style import as_uri, report_style
from nora.report.tables import comparison_notes, figure_rows, plain_number, setting_rows, shorten

_STAGE = "Writing the report"
_DEFAULT_CLIP_RATE_HZ = 15.0
_IMAGE_BYTES = 12_000_000  # with the text, the page stays under 15 MB


def check_report_output(path: AnyPath, *, overwrite: bool = False) -> Path:
    """Refuse an output that `write_report` would refuse. Call it before long work starts."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise NoraError(f"A report is a web page, so {path} needs the extension .html.")
    return check_output(path, overwrite=overwrite)


def write_report(
    path: AnyPath,
    result: Result | Evaluation | Subject,
    *,
    title: str = "",
    provenance: Provenance | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Verdict:
    """Write a page on how far a reconstruction can be trusted, and return its verdict.

    Args:
        result: What `reconstruct` or `evaluate` returned. Its files must still be readable.
        title: Names the recording.
        provenance: More to list under the settings.
    """
    check_report_output(path, overwrite=overwrite)
    source = result if isinstance(result, Evaluation) else Subject.of(result)
    verdict, material = judge(source), gather(source, progress)
    progress(_STAGE, 0, 2)
    pictures = _pictures(material)
    progress(_STAGE, 1, 2)
    clip = make_clip(material, _IMAGE_BYTES - sum(map(len, pictures.values())))
    subject, evaluation = material.subject, material.evaluation
    script = _asset("player.js")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters.update(shorten=shorten, plain_number=plain_number)
    page = environment.from_string(_asset("report.html")).render(
        title=shorten(title),
        version=__version__,
        verdict=verdict,
        facts=_facts(material),
        clip=clip,
        rate_hz=material.frame_rate_hz,
        play_rate_hz=float(np.clip(material.frame_rate_hz or _DEFAULT_CLIP_RATE_HZ, 10, 30)),
        pictures=pictures,
        has_truth=evaluation is not None,
        cells=len(material.cells),
        plotted=len(material.plotted),
        traces_cut=len(subject.movie) > plots.TRACE_FRAMES,
        columns=[material.movies[name].label for name in evaluation.scores] if evaluation else [],
        figures=figure_rows(evaluation) if evaluation else [],
        notes=comparison_notes(evaluation) if evaluation else [],
        motion=_describe_motion(material),
        coverage=subject.scan and judge_coverage(subject.scan),
        check=subject.check,
        held_out=judge_held_out(subject),
        settings=_settings({**subject.record, **(provenance or {})}),
        style=_asset("report.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    with atomic_output(path, overwrite=overwrite) as draft:
        # A file name need not be valid Unicode.
        draft.write_bytes(page.encode("utf-8", "replace"))
    progress(_STAGE, 2, 2)
    return verdict


def _asset(name: str) -> str:
    return (resources.files("nora.report") / "templates" / name).read_text(encoding="utf-8")


def _pictures(material: Material) -> dict[str, str]:
    scan, cells = material.subject.scan, len(material.cells)
    with report_style():
        figures = {
            "images": draw_images(material),
            "traces": plots.draw_traces(material) if cells else None,
            "correlations": plots.draw_correlations(material)
            if cells >= (1 if material.evaluation else 2)
            else None,
            "motion": plots.draw_motion(material),
            "coverage": plots.draw_coverage(scan) if scan else None,
        }
        return {name: as_uri(figure) if figure else "" for name, figure in figures.items()}


def _facts(material: Material) -> list[str]:
    subject = material.subject
    frames, height, width = subject.movie.shape
    facts = [f"{frames:,} frames of {height} × {width}"]
    if rate := material.frame_rate_hz:
        facts.append(f"{plain_number(frames / rate)} s at {rate:.4g} Hz")
    if scan := subject.scan:
        facts.append(f"{scan.lines_per_frame} of {height} lines a frame ({scan.speedup:.3g}×)")
    if method := subject.record.get("method"):
        facts.append(f"method {shorten(str(method), 40)}")
    return facts


def _describe_motion(material: Material) -> str:
    shifts = material.subject.shifts
    reference = material.evaluation.reference if material.evaluation else None
    true = reference.motion if reference else None
    if shifts is None:
        settings = material.subject.record.get("settings")
        if isinstance(settings, Mapping) and settings.get("motion"):
            return (
                "Motion was tracked and undone. To see those shifts here, give --shifts to both "
                "nora reconstruct and nora evaluate."
            )
        return "No motion is known to have been tracked, so any that there was is in the traces."
    moved = shifts - shifts.mean(axis=0)
    distances = np.hypot(*moved.T)
    text = (
        f"The tissue moved by {np.sqrt(np.mean(distances**2)):.2f} px RMS and "
        f"{distances.max():.1f} px at most, which was undone."
    )
    if not shifts.any():
        text = "The tissue moved too little to undo, if at all."
    if true is not None:
        error = np.sqrt(np.mean(np.sum((moved - true + true.mean(axis=0)) ** 2, axis=1)))
        source = "recording's own whole-pixel" if reference and reference.noisy else "true"
        text += f" That is within {error:.2f} px RMS of the {source} motion."
    return text


def _settings(record: dict[str, Any]) -> list[tuple[str, str]]:
    shown_elsewhere = "check", "warnings"
    return setting_rows({name: record[name] for name in record if name not in shown_elsewhere})
