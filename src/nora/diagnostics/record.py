"""Reading the record that results and their files carry. Any part may be absent or damaged."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from nora.core.records.diagnostic import Diagnostic
from nora.core.records.held_out import HeldOutCheck
from nora.diagnostics.legacy import parse_warning
from nora.diagnostics.limits import LEVELS
from nora.diagnostics.rules import RULES, Product, sentence
from nora.diagnostics.verdict import Finding

Record = Mapping[str, Any]

_MOST_FINDINGS = 20


def section(record: Record, name: str) -> dict[str, Any]:
    found = record.get(name)
    return found if isinstance(found, dict) else {}


def stored_check(record: Record) -> HeldOutCheck | None:
    try:
        stored = record["check"]
        errors = [float(stored[name]) for name in ("error", "mean_image_error", "noise_floor")]
        check = HeldOutCheck(int(stored["lines"]), *errors)
    except (KeyError, TypeError, ValueError, OverflowError):
        return None
    return check if check.lines > 0 and np.isfinite(errors).all() else None


def stored_warnings(record: Record) -> list[str]:
    warnings = record.get("warnings")
    return [str(warning) for warning in warnings] if isinstance(warnings, list | tuple) else []


def describe_diagnostics(diagnostics: Sequence[Diagnostic], product: Product) -> dict[str, Any]:
    """Return the entries of a record that hold the diagnostics, and their sentences."""
    texts = [sentence(each, product) for each in diagnostics]
    stored = [vars(each) | {"text": text} for each, text in zip(diagnostics, texts, strict=True)]
    return {"warnings": texts, "diagnostics": stored}


def stored_findings(record: Record, product: Product = "movie") -> list[Finding]:
    """Return a finding for each of a record's warnings, the gravest first."""
    typed, stored = {}, record.get("diagnostics")
    for entry in stored if isinstance(stored, list) else []:
        with suppress(LookupError, TypeError, ValueError, AttributeError):
            diagnostic = Diagnostic.from_record(entry)
            if diagnostic.code not in RULES:  # from a later release
                diagnostic = Diagnostic("other", diagnostic.level, values=entry)
            if diagnostic.level in LEVELS:
                typed[entry["text"]] = replace(
                    Finding.of(diagnostic, product), answer=entry["text"]
                )
    findings = [typed.get(text) or parse_warning(text) for text in stored_warnings(record)]
    return sorted(findings, key=lambda finding: finding.level != "bad")[:_MOST_FINDINGS]


def stored_detail(record: Record, name: str) -> float | None:
    """Return a number from the details, as the median over the batches if there were several."""
    details = section(record, "details")
    batches = details.get("batches")
    fits = batches if isinstance(batches, list) else [details]
    values = [fit.get(name) for fit in fits if isinstance(fit, dict)]
    known = [value for value in values if isinstance(value, int | float)]
    return float(np.median(known)) if known else None
