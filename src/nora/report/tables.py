"""The report's figures, notes and settings as text. The page and the terminal both show them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nora.core.wording import counted
from nora.evaluation.comparison import RECONSTRUCTION, Evaluation
from nora.evaluation.truth.reference import RecordedReference

_LONGEST_TEXT = 300
_MOST_SETTINGS = 200
_DEEPEST = 4
_LONGEST_LIST = 8

# Each figure's name for people, format, and meaning.
FIGURE_STYLES = {
    "trace_r": ("Trace correlation", ".2f", "With the trace from the true movie; 1 is perfect"),
    "true_r": ("Correlation with activity", ".2f", "With the cell's own signal; neuropil caps it"),
    "pair_error": ("Error between cells", ".3f", "RMS error of the correlation of two cells"),
    "pair_bias": ("Bias between cells", "+.3f", "Its mean; above 0 is invented synchrony"),
    "invented_transients": ("Invented transients", ".0%", "Clear ones that the truth lacks"),
    "missed_transients": ("Missed transients", ".0%", "Clear true ones that are lost"),
    "transient_amplitude": ("Transient height", ".0%", "Of the true height, at the true peak"),
    "event_f1": ("Event detection, F1", ".2f", "Bursts of spikes, at the best threshold"),
    "event_precision": ("Event precision", ".2f", "Detections that are true"),
    "event_recall": ("Event recall", ".2f", "Bursts that are detected"),
    "timing_error_frames": ("Timing error (frames)", ".1f", "RMS error of a burst's onset"),
    "timing_bias_frames": ("Timing bias (frames)", "+.1f", "Its mean; below 0 is early"),
    "activity_r2": ("Explained activity", ".2f", "Pixel by pixel; below 0, noise outweighs it"),
    "image_error": ("Mean image error", ".2f", "Over the image's contrast; lower is sharper"),
    "psnr_db": ("PSNR (dB)", ".1f", "Peak signal over the error of single frames"),
    "ssim": ("SSIM", ".2f", "Structural similarity of single frames; 1 is perfect"),
}


@dataclass(frozen=True)
class FigureRow:
    """One figure, with a value for each of the evaluation's scores."""

    name: str
    values: list[str]
    meaning: str


def figure_rows(evaluation: Evaluation) -> list[FigureRow]:
    """Return the figures that are defined for at least one of the movies."""
    rows = []
    for key, (name, style, meaning) in FIGURE_STYLES.items():
        values = [score.figures[key] for score in evaluation.scores.values()]
        if any(value is not None for value in values):
            texts = ["-" if value is None else format(value, style) for value in values]
            rows.append(FigureRow(name, texts, meaning))
    return rows


def comparison_notes(evaluation: Evaluation) -> list[str]:
    """Say how the comparison was made, where that bears on reading it."""
    reference, score = evaluation.reference, evaluation.scores[RECONSTRUCTION]
    notes = []
    if isinstance(reference, RecordedReference):
        source = "found in the full recording" if reference.found_cells else "given"
        notes.append(
            f"Traces are means under the masks of the cells {source}. The recording has noise of "
            "its own, which lowers correlations, PSNR and SSIM."
        )
        if reference.dropped:
            notes.append(f"{reference.dropped:.1%} of its rows were dropped; its mean stands in.")
        if not reference.compared.all():
            left_out = counted(int(np.sum(~reference.compared)), "frame")
            notes.append(f"The figures leave out {left_out} in which lines showed no tissue.")
        if reference.shared is not None:
            notes.append(
                "A large change that the whole field shares was taken out of every movie, so that "
                "the figures are of the cells' own activity."
            )
        if reference.motion is not None:
            also = ", and so was the reconstruction" if score.registered else ""
            notes.append(f"It moves, so it was registered first{also}.")
    else:
        notes.append(
            "Traces are least-squares fits of the true profiles (PALS). The conventional scan has "
            "every line at the same frame rate, and no motion."
        )
    if evaluation.truth.polarity < 0:
        notes.append("Activity dims these cells, so their transients are counted downward.")
    if evaluation.subject.scan is None:
        notes.append("The scan was not found, so there is no baseline; give it with --scan.")
    if score.offset_px.any():
        notes.append(
            "The reconstruction lay {:+.2f} rows and {:+.2f} columns from the truth, which was "
            "undone.".format(*score.offset_px)
        )
    if evaluation.median:
        notes.append("Traces were taken after a 9 x 9 x 9 median filter.")
    return notes


def setting_rows(record: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Flatten a record of any size into a bounded list of names and values."""
    rows: list[tuple[str, str]] = []
    for name, value in _flatten(record, "", _DEEPEST):
        if len(rows) == _MOST_SETTINGS:
            return [*rows, ("…", "The movie's file holds the rest.")]
        rows.append((shorten(name), shorten(value)))
    return rows


def _flatten(record: Mapping[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, str]]:
    for name, value in record.items():
        if isinstance(value, Mapping) and depth:
            yield from _flatten(value, f"{prefix}{name}.", depth - 1)
        elif value is not None:
            yield f"{prefix}{name}", _describe(value)


def _describe(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return plain_number(float(value), 5)
    if isinstance(value, list | tuple | np.ndarray | Mapping):
        nested = any(isinstance(item, list | tuple | np.ndarray | Mapping) for item in value)
        if nested or len(value) > _LONGEST_LIST or isinstance(value, Mapping):
            return f"{len(value)} entries"
        return ", ".join(map(_describe, value)) or "none"
    return str(value)


def plain_number(value: float, digits: int = 3) -> str:
    """Round to significant digits, with no exponent at everyday sizes."""
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def shorten(text: str, most: int = _LONGEST_TEXT) -> str:
    return text if len(text) <= most else f"{text[: most // 2]} … {text[-most // 2 :]}"
