"""The verdict on a result that has no truth to be compared with."""

from nora.core.scan import Scan
from nora.core.wording import counted
from nora.recovery.trust.causes import judge_warnings
from nora.recovery.trust.coverage import judge_coverage
from nora.recovery.trust.findings import MORE_DATA, Finding, Verdict, advise, overall_level
from nora.recovery.trust.limits import BRIEF_FRAMES, DECAYS, EVIDENCE, HELD_OUT, Level
from nora.recovery.trust.record import Record, section, stored_check, stored_detail, stored_warnings

MOST_WARNINGS = 20

_LEAST_ACTIVITY_OVER_NOISE = 0.005
_CLEAR_HARM = 0.02

_TRY_TRUTH = (
    "Without a truth, invented transients and false correlations between cells cannot be ruled "
    "out. To measure them, run nora subsample and nora evaluate on a conventional recording of "
    "the same preparation."
)
_HEADLINES: dict[Level, str] = {
    "good": "No sign of trouble, as far as the scan itself can show.",
    "caution": "Use {} with care.",
    "bad": "Do not trust {}.",
    "unknown": "The scan alone cannot show whether to trust {}.",
}


def judge_record(
    record: Record, scan: Scan | None = None, *, what: str = "this reconstruction"
) -> Verdict:
    """Judge a movie or cells by the `check`, `warnings` and `details` of their provenance.

    Args:
        scan: The frames that the result shows, if they are on hand. No lines are read.
        what: Names the result in the headline.
    """
    decisive = judge_held_out(record)
    findings = [decisive, *_judge_evidence(record), *_judge_length(record)]
    findings += [judge_coverage(scan)] if scan else []
    findings += judge_warnings(stored_warnings(record))[:MOST_WARNINGS]
    level = overall_level(decisive, findings)
    advice = f"{advise(findings)} {'' if level == 'bad' else _TRY_TRUTH}".strip()
    return Verdict(level, _HEADLINES[level].format(what), advice, tuple(findings))


def _judge_evidence(record: Record) -> list[Finding]:
    evidence, check = stored_detail(record, "transient_evidence"), stored_check(record)
    if evidence is None or check is None or check.activity_over_noise < _LEAST_ACTIVITY_OVER_NOISE:
        return []
    level = EVIDENCE.grade(evidence)
    answer = f"The lines hold {evidence / EVIDENCE.good:.2g} times the signal that this takes"
    answer += "." if level == "good" else ", so expect weak transients to be lowered or lost."
    return [Finding("Is a transient seen well enough to keep it?", level, answer, MORE_DATA)]


def _judge_length(record: Record) -> list[Finding]:
    """Over few transients, the errors of two cells' traces correlate by chance."""
    frames = section(record, "scan").get("frames")
    decay = stored_detail(record, "activity_decay_frames")
    if not isinstance(frames, int) or not decay:
        return []
    level = DECAYS.grade(frames / decay)
    answer = f"It lasts {frames / decay:.0f} times as long as its activity takes to fade"
    answer += "." if level == "good" else ", so weak cells may show false correlations."
    return [Finding("Is the recording long enough?", level, answer, "Record for longer.")]


def judge_held_out(record: Record) -> Finding:
    question, check = "Does it predict held-out lines?", stored_check(record)
    if check is None:
        return Finding(question, "unknown", "No lines were held out.")
    if check.error > (1 + _CLEAR_HARM) * check.mean_image_error:
        answer = (
            "No: it predicts them worse than a still mean image does, so its changes are false."
        )
        return Finding(question, "bad", answer, MORE_DATA)
    if check.activity_over_noise < _LEAST_ACTIVITY_OVER_NOISE:
        answer = (
            "The held-out lines hold no activity above their noise, so there is none to predict."
        )
        return Finding(question, "unknown", answer)
    answer = (
        f"It predicts {check.explained:.0%} of the activity in {counted(check.lines, 'line')} that "
        "were kept out of the fit."
    )
    level = HELD_OUT.grade(check.explained)
    decay = stored_detail(record, "activity_decay_frames") or stored_detail(record, "decay_frames")
    if level != "good" and decay is not None and decay < BRIEF_FRAMES:
        answer += " Its events last a frame or two, which this check is too harsh on."
        return Finding(question, "unknown", answer)
    return Finding(question, level, answer, MORE_DATA)
