"""What each warning means for the verdict.

Files keep their warnings as sentences, so a kind of warning is known by a phrase in it. A phrase
that a release has written must stay in the table.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from nora.recovery.trust.findings import MORE_DATA, Finding
from nora.recovery.trust.limits import UNSEEN_ROWS, Level

_SCHEDULE = "Do the lines fit the schedule?"
_MOTION = "Was motion undone?"
_COVERAGE = "Was every row seen often enough?"
_OTHER = "Did the method warn?"


@dataclass(frozen=True)
class _Kind:
    """A kind of warning. Without a `cure`, the warning's own last clause is the cure."""

    pattern: str
    question: str
    level: Level
    cure: str = ""
    is_cause: bool = True


# The first that matches counts.
_KINDS = (
    _Kind("fit the schedule better|seam at every line spacing", _SCHEDULE, "bad"),
    _Kind("do not bear out a blur", "Do the lines bear out the blur?", "caution"),
    _Kind("fields take turns", "Do the lines show one field?", "bad"),
    _Kind("fit a tilt of", "Do the lines bear out the tilt?", "bad"),
    _Kind("no light could give", "Is the movie physically possible?", "bad"),
    _Kind("dark or constant|Every line is all zero", "Is there any light?", "bad"),
    _Kind("the movie is black", "Is there any light?", "bad"),
    _Kind("activity on held-out lines", _OTHER, "bad", MORE_DATA, is_cause=False),
    _Kind("cannot support this reconstruction", _OTHER, "bad"),
    _Kind("flagged and left out of the fit", "Did every line show tissue?", "good"),
    _Kind("ripple with a period", "Was the signal free of ripple?", "good"),
    _Kind("as after motion in depth", _MOTION, "caution"),
    _Kind("put back in step", _SCHEDULE, "caution"),
    _Kind("samples are saturated", "Did the signal stay in range?", "caution"),
    _Kind("No activity stands out", "Is there any activity?", "caution", MORE_DATA),
    _Kind("tracking was lost|no longer matches the start|The image moves at", _MOTION, "caution"),
    _Kind("never scanned|never come near|was scanned only", _COVERAGE, "caution"),
    _Kind("", _OTHER, "caution"),
)
_UNSEEN = re.compile(r"(\d{1,9}) of (?:the )?([1-9]\d{0,8}) rows are never scanned")


def judge_warnings(warnings: Iterable[str]) -> list[Finding]:
    """Return a finding for each warning, the gravest first."""
    return sorted(map(_judge_warning, warnings), key=lambda finding: finding.level != "bad")


def _judge_warning(text: str) -> Finding:
    kind = next(kind for kind in _KINDS if re.search(kind.pattern, text))
    level = kind.level
    if unseen := _UNSEEN.search(text):
        level = UNSEEN_ROWS.grade(int(unseen[1]) / int(unseen[2]))
    return Finding(kind.question, level, text, kind.cure or _last_clause(text), kind.is_cause)


def _last_clause(text: str) -> str:
    """A warning reads "cause; cure."."""
    _, semicolon, cure = text.rpartition("; ")
    return cure[:1].upper() + cure[1:] if semicolon else ""
