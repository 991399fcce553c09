"""Warnings in files from before diagnostics were stored, which hold only their sentences.

Those releases wrote no other phrases than these, so this table never grows.
"""

import re

from nora.diagnostics.limits import UNSEEN_ROWS
from nora.diagnostics.rules import RULES
from nora.diagnostics.verdict import Finding

# A phrase, and a rule with the same question and level. The first that matches counts.
_PHRASES = {
    "fit the schedule better|seam at every line spacing": "schedule_lag",
    "do not bear out a blur": "wrong_blur",
    "fields take turns": "interleaved_fields",
    "fit a tilt of": "wrong_tilt",
    "no light could give": "impossible_light",
    "dark or constant|Every line is all zero|the movie is black": "no_tissue",
    "activity on held-out lines|cannot support this reconstruction": "poor_prediction",
    "flagged and left out of the fit": "dark_lines",
    "ripple with a period": "ripple",
    "as after motion in depth": "depth_drift",
    "put back in step": "dropped_frames",
    "samples are saturated": "saturated",
    "No activity stands out": "no_activity",
    "tracking was lost|no longer matches the start|The image moves at": "tracking_lost",
    "never scanned|never come near|was scanned only": "few_visits",
    "": "other",
}
_UNSEEN = re.compile(r"(\d{1,9}) of (?:the )?([1-9]\d{0,8}) rows are never scanned")


def parse_warning(text: str) -> Finding:
    """Return the finding that a sentence of the form "cause; cure." stands for."""
    code = next(code for phrase, code in _PHRASES.items() if re.search(phrase, text))
    rule = RULES[code]
    level = rule.grade if isinstance(rule.grade, str) else "caution"
    if unseen := _UNSEEN.search(text):
        level = UNSEEN_ROWS.grade(int(unseen[1]) / int(unseen[2]))
    _, semicolon, cure = text.rpartition("; ")
    cure = cure[:1].upper() + cure[1:] if semicolon else ""
    return Finding(code, rule.question, level, text, rule.advice or cure, rule.is_cause)
