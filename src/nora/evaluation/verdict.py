"""Whether a reconstruction can be trusted, in plain words. docs/own-data.md lists the limits."""

from dataclasses import asdict, dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from nora.core.arrays import Array
from nora.core.kernels import spans
from nora.core.scan import Scan
from nora.core.wording import counted
from nora.evaluation.comparison import (
    CONVENTIONAL,
    INTERPOLATION,
    RECONSTRUCTION,
    Evaluation,
    Subject,
)
from nora.recovery.method import CANNOT_SUPPORT

Level: TypeAlias = Literal["good", "caution", "bad", "unknown"]

# Each pair is the limit of "good", then that of "caution".
TRACE_R = 0.8, 0.6
PAIR_ERROR = 0.1, 0.2
INVENTED = 0.05, 0.15
MISSED = 0.2, 0.5
HELD_OUT = 0.6, 0.3
VISITS = 20, 5
UNSEEN_ROWS = 0.0, 0.1

_FEWEST_CELLS = 5
_LEAST_CEILING = 0.5
_LEAST_MATCH = 0.8
_LEAST_ACTIVITY_OVER_NOISE = 0.005
_CLEAR_DIFFERENCE = 0.02
_FULL_HEIGHT = 0.8
_BRIEF_FRAMES = 1.5
_MOST_WARNINGS = 20
_SEVERITY = "good", "caution", "bad"


@dataclass(frozen=True)
class Finding:
    """The answer to one question."""

    question: str
    level: Level
    answer: str


@dataclass(frozen=True)
class Verdict:
    """The worst of some findings, with what to do about it."""

    level: Level
    headline: str
    advice: str
    findings: tuple[Finding, ...]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


_MORE_DATA = "Scan more lines a frame, record for longer, or collect more light."
_TRY_TRUTH = (
    "Without a truth, invented transients and false correlations between cells cannot be ruled "
    "out. To measure them, run nora subsample and nora evaluate on a conventional recording of "
    "the same preparation."
)
_WITH_TRUTH: dict[Level, tuple[str, str]] = {
    "good": (
        "This reconstruction can be trusted.",
        "That holds for cells as active as those scored, in recordings like this one.",
    ),
    "caution": (
        "Use this reconstruction with care.",
        "Check that your analysis can bear the points marked below. More lines a frame, a longer "
        "recording or more light would help.",
    ),
    "bad": ("Do not trust this reconstruction.", _MORE_DATA),
    "unknown": (
        "There is too little activity to judge this reconstruction.",
        "Use a longer recording with clearly active cells.",
    ),
}
_WITHOUT_TRUTH: dict[Level, tuple[str, str]] = {
    "good": ("No sign of trouble, as far as the scan itself can show.", _TRY_TRUTH),
    "caution": ("Use this reconstruction with care.", _TRY_TRUTH),
    "bad": ("Do not trust this reconstruction.", _MORE_DATA),
    "unknown": ("The scan alone cannot show whether to trust this reconstruction.", _TRY_TRUTH),
}


def judge(source: Evaluation | Subject) -> Verdict:
    """Judge by the truth where there is one, and otherwise by the held-out lines."""
    if isinstance(source, Evaluation):
        subject, words = source.subject, _WITH_TRUTH
        decisive = _judge_traces(source)
        findings = [*_wrong_image(source), decisive]
        if decisive.level != "unknown":
            others = _invented(source), _missed(source), _pairs(source), _baseline(source)
            findings += [finding for finding in others if finding]
            findings += _few_cells(source)
    else:
        subject, words = source, _WITHOUT_TRUTH
        decisive = judge_held_out(subject)
        findings = [decisive, *([judge_coverage(subject.scan)] if subject.scan else [])]
    for text in subject.warnings[:_MOST_WARNINGS]:
        # A comparison with the truth outweighs the method's own doubt.
        fatal = source is subject and CANNOT_SUPPORT in text
        findings.append(Finding("Did the method warn?", "bad" if fatal else "caution", text))
    levels = {finding.level for finding in findings}
    level: Level = "good" if levels == {"good"} else "caution"
    level = "bad" if "bad" in levels else "unknown" if decisive.level == "unknown" else level
    headline, advice = words[level]
    if isinstance(source, Evaluation) and level != "unknown":
        if [finding for finding in findings if finding.level == "bad"] == [_pairs(source)]:
            headline = "Do not trust the correlations between these cells."
        if level != "good":
            advice += _on_depth(source.reference.depth_motion_um)
        if level != "bad":
            advice += _on_heights(source.figures["transient_amplitude"])
    return Verdict(level, headline, advice, tuple(findings))


def _on_heights(amplitude: float | None) -> str:
    if amplitude is None or amplitude >= _FULL_HEIGHT:
        return ""
    return f" Peaks keep only about {amplitude:.0%} of their height, so do not rely on their size."


def _on_depth(range_um: float) -> str:
    if not range_um:
        return ""
    return (
        f" Part of the error comes from the tissue's moving over {range_um:.2g} µm in depth, which "
        "no scan of one plane can undo, and which the conventional baseline is spared."
    )


def _grade(value: float, limits: tuple[float, float]) -> Level:
    good, fair = limits
    sign = 1 if good > fair else -1
    if sign * value >= sign * good:
        return "good"
    return "caution" if sign * value >= sign * fair else "bad"


def _wrong_image(evaluation: Evaluation) -> list[Finding]:
    match = evaluation.scores[RECONSTRUCTION].match
    if match >= _LEAST_MATCH or np.ptp(evaluation.truth.mean_image) == 0:
        return []
    answer = (
        f"No: it correlates with the true one at only {match:.2f}. Check that the movie "
        "was made from this truth with the right schedule, and that motion was undone."
    )
    return [Finding("Is the mean image right?", "caution", answer)]


def _judge_traces(evaluation: Evaluation) -> Finding:
    question, cells = "Do the traces follow the truth?", evaluation.scores[RECONSTRUCTION].trace_r
    if not len(cells):
        return Finding(question, "unknown", "The truth holds no active cell to compare.")
    ceiling = float(evaluation.noise_ceiling.mean())
    if ceiling < _LEAST_CEILING:
        answer = (
            "The full recording is too noisy to tell: even perfect traces would correlate with it "
            f"at only {ceiling:.2f}."
        )
        return Finding(question, "unknown", answer)
    poor = int(np.sum(cells < TRACE_R[1] * evaluation.noise_ceiling))
    answer = f"They correlate at {cells.mean():.2f}, on average over {counted(len(cells), 'cell')}"
    if evaluation.reference.noisy:
        answer += f", where the recording's own noise allows {ceiling:.2f}"
    answer += f". {counted(poor, 'cell')} came out poorly." if poor else "."
    return Finding(question, _grade(float(cells.mean()) / ceiling, TRACE_R), answer)


def _invented(evaluation: Evaluation) -> Finding | None:
    found = evaluation.scores[RECONSTRUCTION].transients
    if found is None or not found.shown:
        return None
    count = len(found.invented)
    shown = counted(found.shown, "clear transient")
    answer = f"It shows {shown}, and the truth confirms "
    answer += f"all but {count} ({count / found.shown:.0%})." if count else "every one."
    return Finding("Are its transients real?", _grade(count / found.shown, INVENTED), answer)


def _missed(evaluation: Evaluation) -> Finding:
    question, found = "Are the true transients kept?", evaluation.scores[RECONSTRUCTION].transients
    if found is None or found.amplitude is None:
        return Finding(question, "unknown", "The true traces hold no clear transient.")
    answer = (
        f"{found.missed} of {found.true} ({found.missed / found.true:.0%}) "
        f"{'is' if found.missed == 1 else 'are'} lost. A typical one keeps "
        f"{max(found.amplitude, 0):.0%} of its height."
    )
    return Finding(question, _grade(found.missed / found.true, MISSED), answer)


def _pairs(evaluation: Evaluation) -> Finding:
    question = "Are cell-to-cell correlations right?"
    error, bias = evaluation.figures["pair_error"], evaluation.figures["pair_bias"]
    if error is None or bias is None:
        return Finding(question, "unknown", "That takes at least two active cells.")
    answer = f"A pair's correlation is typically off by {error:.2f}"
    if conventional := evaluation.scores.get(CONVENTIONAL):
        answer += f" (a conventional scan's by {conventional.figures['pair_error']:.2f})"
    if abs(bias) >= _CLEAR_DIFFERENCE:
        answer += f", and on average {abs(bias):.2f} too {'high' if bias > 0 else 'low'}"
    answer += f". In one pair, a correlation below about {min(2 * error, 1):.2f} may be false."
    return Finding(question, _grade(error, PAIR_ERROR), answer)


def _baseline(evaluation: Evaluation) -> Finding | None:
    if INTERPOLATION not in evaluation.scores:
        return None
    ours, plain = (
        float(evaluation.scores[name].trace_r.mean()) for name in (RECONSTRUCTION, INTERPOLATION)
    )
    worse = ours < plain - _CLEAR_DIFFERENCE
    word = "No" if worse else "Yes" if ours > plain + _CLEAR_DIFFERENCE else "It is about level"
    answer = f"{word}: filling each row between its visits gives {plain:.2f}, against {ours:.2f}."
    return Finding("Does it beat plain interpolation?", "caution" if worse else "good", answer)


def _few_cells(evaluation: Evaluation) -> list[Finding]:
    cells = len(evaluation.cell_ids)
    answer = f"Hardly: all of this rests on {counted(cells, 'cell')}."
    return (
        [Finding("Is there enough to go by?", "caution", answer)] if cells < _FEWEST_CELLS else []
    )


def judge_held_out(subject: Subject) -> Finding:
    question, check = "Does it predict held-out lines?", subject.check
    if check is None:
        return Finding(question, "unknown", "This reconstruction held out no lines.")
    harm = check.error - check.mean_image_error
    if harm > _CLEAR_DIFFERENCE * check.mean_image_error:
        answer = (
            "No: it predicts them worse than a still mean image does, so its changes are false."
        )
        return Finding(question, "bad", answer)
    if check.activity_over_noise < _LEAST_ACTIVITY_OVER_NOISE:
        answer = (
            "The held-out lines hold no activity above their noise, so there is none to predict."
        )
        return Finding(question, "unknown", answer)
    answer = (
        f"It predicts {check.explained:.0%} of the activity in {counted(check.lines, 'line')} that "
        "were kept out of the fit."
    )
    level = _grade(check.explained, HELD_OUT)
    if level != "good" and _has_brief_events(subject):
        answer += " Its events last about one frame, which this check is too harsh on."
        return Finding(question, "unknown", answer)
    return Finding(question, level, answer)


def _has_brief_events(subject: Subject) -> bool:
    """Only its own line sees an event of one frame, so a held-out one is hard to predict."""
    batches = subject.details.get("batches")
    fits = batches if isinstance(batches, list) else [subject.details]
    decays = [fit.get("decay_frames") for fit in fits if isinstance(fit, dict)]
    known = [decay for decay in decays if isinstance(decay, int | float)]
    return bool(known) and float(np.median(known)) < _BRIEF_FRAMES


def row_visits(scan: Scan) -> Array:
    """Return how often each image row was scanned. A tilted line shares its visit among rows."""
    visits = np.zeros(scan.height)
    steps = int(np.ceil(abs(scan.tilt))) + 1
    for span in spans(scan.frames, 4096):
        for offset in scan.tilt * ((np.arange(steps) + 0.5) / steps - 0.5):
            rows = np.clip(np.rint(scan.rows[span] + offset), 0, scan.height - 1).astype(np.intp)
            visits += np.bincount(rows.ravel(), minlength=scan.height) / steps
    return visits


def judge_coverage(scan: Scan) -> Finding:
    visits = row_visits(scan)
    typical, unseen = float(np.median(visits)), int(np.sum(visits == 0))
    answer = f"A typical row was scanned {typical:.0f} times, and "
    answer += (
        f"{unseen} of {scan.height} never." if unseen else f"each at least {visits.min():.0f}."
    )
    grades = _grade(typical, VISITS), _grade(unseen / scan.height, UNSEEN_ROWS)
    return Finding("Was every row seen often enough?", max(grades, key=_SEVERITY.index), answer)
