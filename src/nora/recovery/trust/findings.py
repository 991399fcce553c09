"""A verdict, and the findings that it rests on."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from nora.recovery.trust.limits import Level, worst

MORE_DATA = "Scan more lines a frame, record for longer, or collect more light."


@dataclass(frozen=True)
class Finding:
    """The answer to one question.

    Attributes:
        cure: What to do about an answer that is not good.
        is_cause: Whether this is a fault that would explain poor figures, and not such a figure.
    """

    question: str
    level: Level
    answer: str
    cure: str = ""
    is_cause: bool = False


@dataclass(frozen=True)
class Verdict:
    """The worst of some findings, with what to do about it."""

    level: Level
    headline: str
    advice: str
    findings: tuple[Finding, ...]

    def to_dict(self) -> dict[str, Any]:
        findings = [
            {"question": item.question, "level": item.level, "answer": item.answer}
            for item in self.findings
        ]
        return vars(self) | {"findings": findings}


def overall_level(decisive: Finding, findings: Iterable[Finding]) -> Level:
    """Return the worst level. Short of a bad one, nothing is known if `decisive` is unknown."""
    level = worst(finding.level for finding in findings)
    if level != "bad" and decisive.level == "unknown":
        return "unknown"
    return "caution" if level == "unknown" else level


def advise(findings: Iterable[Finding]) -> str:
    """Return the cures that follow from the findings.

    More light mends no wrong schedule, so a grave fault silences the cures for its symptoms.
    """
    troubled = [item for item in findings if item.level != "good" and item.cure]
    grave = [item for item in troubled if item.is_cause and item.level == "bad"]
    ranked = sorted(grave or troubled, key=lambda item: (not item.is_cause, item.level != "bad"))
    cures = list(dict.fromkeys(item.cure for item in ranked))
    phrases = [cure.lower().rstrip(".") for cure in cures]
    repeats = [sum(phrase in other for other in phrases) > 1 for phrase in phrases]
    return " ".join(cure for cure, repeated in zip(cures, repeats, strict=True) if not repeated)
