"""What every report page shares: its frame, its pictures, and being one file with no network."""

import base64
import hashlib
from collections.abc import Callable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from matplotlib.figure import Figure

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.version import __version__
from nora.core.wording import counted, listed
from nora.diagnostics.record import stored_check
from nora.diagnostics.verdict import Finding, Verdict
from nora.diagnostics.without_truth import held_out_figure
from nora.io.access.atomic import atomic_output, check_output
from nora.io.access.reading import AnyPath
from nora.report.style import as_uri, report_style
from nora.report.tables import plain_number, setting_rows, shorten

STAGE = "Writing the report"
_SHOWN_ELSEWHERE = "check", "warnings", "diagnostics", "coverage", "flagged"


class FigureUris(NamedTuple):
    """A figure as data URIs, drawn once for a desk and once for a phone."""

    wide: str
    narrow: str


def check_report_output(path: AnyPath, *, overwrite: bool = False) -> Path:
    """Refuse an output that `write_report` would refuse. Call it before long work starts."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise NoraError(f"A report is a web page, so {path} needs the extension .html.")
    return check_output(path, overwrite=overwrite)


def picture(draw: Callable[..., Figure], *arguments: Any) -> FigureUris:
    """Call `draw(*arguments, narrow=...)` for both layouts."""
    with report_style():
        return FigureUris(*(as_uri(draw(*arguments, narrow=narrow)) for narrow in (False, True)))


def write_page(
    path: AnyPath,
    template: str,
    content: Mapping[str, Any],
    *,
    title: str,
    verdict: Verdict,
    record: Mapping[str, Any],
    overwrite: bool,
    script: str | None = None,
) -> None:
    """Fill a template that extends `frame.html`, which shows the verdict, check and settings."""
    code = _asset(script) if script else ""
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters.update(shorten=shorten, plain_number=plain_number, counted=counted)
    page = environment.get_template(template).render(
        content,
        title=shorten(title),
        version=__version__,
        verdict=verdict,
        check=stored_check(record),
        held_out=Finding.of(held_out_figure(record)),
        settings=setting_rows({key: record[key] for key in record if key not in _SHOWN_ELSEWHERE}),
        style=_asset("report.css"),
        script=code,
        script_hash=base64.b64encode(hashlib.sha256(code.encode()).digest()).decode(),
    )
    with atomic_output(path, overwrite=overwrite) as draft:
        # A file name need not be valid Unicode.
        draft.write_bytes(page.encode("utf-8", "replace"))


def _asset(name: str) -> str:
    return (resources.files("nora.report") / "templates" / name).read_text(encoding="utf-8")


def describe_size(shape: tuple[int, ...], rate_hz: float | None) -> list[str]:
    frames, height, width = shape
    duration = [f"{plain_number(frames / rate_hz)} s at {rate_hz:.4g} Hz"] if rate_hz else []
    return [f"{frames:,} frames of {height} × {width}", *duration]


def describe_lines(lines: int, height: int) -> str:
    return f"{lines} of {height} lines a frame ({height / lines:.3g}×)"


def describe_shifts(shifts: Array | None) -> str:
    if shifts is None:
        return "No motion is known to have been tracked, so any that there was is in the traces."
    if not shifts.any():
        return "The tissue moved too little to undo, if at all."
    distances = np.hypot(*(shifts - shifts.mean(axis=0)).T)
    return (
        f"The tissue moved by {np.sqrt(np.mean(distances**2)):.2f} px RMS and "
        f"{distances.max():.1f} px at most, which was undone."
    )


def describe_flagged(runs: Array) -> str:
    """Name `(count, 2)` runs of frames, each from its start to before its stop."""
    if not len(runs):
        return ""
    names = (f"{start}–{stop - 1}" if stop > start + 1 else start for start, stop in runs.tolist())
    return (
        f"In {counted(int(np.diff(runs).sum()), 'frame')}, some lines showed no tissue, as under a "
        f"closed shutter or stimulus light, or left the z-stack: {listed(names)}. The plots shade "
        "them. Leave them out of your analysis."
    )
