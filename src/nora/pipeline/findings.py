"""What a fit learned besides its movie, and how the findings of batches add up."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.diagnostic import Diagnostic
from nora.core.held_out import HeldOutCheck
from nora.diagnostics.limits import LEVELS
from nora.diagnostics.rules import diagnose, in_batch
from nora.io.provenance import encode_provenance
from nora.pipeline.batches import Batch
from nora.recovery.method import Fit

_VISIBLE_JUMP_PX = 1.0  # a smaller one is within the optical blur


@dataclass(frozen=True)
class Findings:
    """A `Fit` without its movie: small enough to send back from a worker."""

    shifts: Array | None
    check: HeldOutCheck | None
    details: dict[str, Any]
    diagnostics: tuple[Diagnostic, ...]
    flagged: Array | None = None

    @classmethod
    def of(cls, fit: Fit) -> "Findings":
        return cls(fit.shifts, fit.check, fit.details, fit.diagnostics, fit.flagged)

    def to_json(self) -> str:
        check = None if self.check is None else vars(self.check)
        flagged = None
        if self.flagged is not None:
            flagged = {"shape": self.flagged.shape, "lines": np.flatnonzero(self.flagged)}
        plain = {
            "check": check,
            "flagged": flagged,
            "diagnostics": list(map(vars, self.diagnostics)),
        }
        return encode_provenance(vars(self) | plain)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Findings":
        shifts, check = record["shifts"], record["check"]
        flagged = None
        if stored := record.get("flagged"):
            flagged = np.zeros(stored["shape"], bool)
            flagged.flat[stored["lines"]] = True
        return cls(
            None if shifts is None else np.array(shifts),
            None if check is None else HeldOutCheck(**check),
            record["details"],
            tuple(map(Diagnostic.from_record, record["diagnostics"])),
            flagged,
        )


Finished = Sequence[tuple[Batch, Findings]]


def combine_findings(finished: Finished, wanted: range) -> Findings:
    """Return the findings for the wanted frames, from those of the batches that cover them."""
    shifts, flagged = _blend_shifts(finished, wanted), _join_flags(finished, wanted)
    (first, alone), *others = finished
    if not others and first.frames.start == 0 and not first.fade_out:
        return Findings(shifts, alone.check, alone.details, alone.diagnostics, flagged)
    details = [
        {"start": batch.frames.start, "stop": batch.frames.stop, **found.details}
        for batch, found in finished
    ]
    checks = [found.check for _, found in finished if found.check and found.check.lines]
    diagnostics = (*_grouped(finished), *_check_jumps(finished))
    return Findings(shifts, _pool_checks(checks), {"batches": details}, diagnostics, flagged)


def _join_flags(finished: Finished, wanted: range) -> Array | None:
    """A line is flagged if any batch that holds it left it out."""
    joined = None
    for batch, found in finished:
        if found.flagged is not None:
            if joined is None:
                joined = np.zeros((len(wanted), found.flagged.shape[1]), bool)
            frames = batch.share_of(wanted)
            place = slice(frames.start - wanted.start, frames.stop - wanted.start)
            joined[place] |= _part_in(frames, batch, found.flagged)
    return joined


def _part_in(frames: range, batch: Batch, by_frame: Array) -> Array:
    return by_frame[frames.start - batch.frames.start :][: len(frames)]


def _blend_shifts(finished: Finished, wanted: range) -> Array | None:
    total, weight = np.zeros((len(wanted), 2)), np.zeros((len(wanted), 1))
    for batch, found in finished:
        if found.shifts is not None:
            frames = batch.share_of(wanted)
            place = slice(frames.start - wanted.start, frames.stop - wanted.start)
            weights = batch.weights(frames)[:, None]
            total[place] += weights * _part_in(frames, batch, found.shifts)
            weight[place] += weights
    return np.asarray(total / np.where(weight > 0, weight, 1)) if weight.any() else None


def _pool_checks(checks: Sequence[HeldOutCheck]) -> HeldOutCheck | None:
    if not checks:
        return None
    lines = [check.lines for check in checks]
    errors = [(check.error, check.mean_image_error, check.noise_floor) for check in checks]
    return HeldOutCheck(sum(lines), *np.average(errors, axis=0, weights=lines).tolist())


def _grouped(finished: Finished) -> list[Diagnostic]:
    """Keep one diagnostic of each code: that of the first batch in which it is gravest."""
    by_code: dict[str, list[tuple[Batch, Diagnostic]]] = {}
    for batch, found in finished:
        for diagnostic in found.diagnostics:
            by_code.setdefault(diagnostic.code, []).append((batch, diagnostic))
    grouped = []
    for alike in by_code.values():
        batch, gravest = max(alike, key=lambda pair: LEVELS.index(pair[1].level))
        grouped.append(in_batch(gravest, batch.frames, len(alike) - 1))
    return grouped


def _check_jumps(finished: Finished) -> list[Diagnostic]:
    """Two batches that place the same frames differently would blend into a double image."""
    jumps = []
    for (before, earlier), (after, later) in pairwise(finished):
        shared = after.fade_in
        if shared and earlier.shifts is not None and later.shifts is not None:
            apart = _part_in(shared, before, earlier.shifts)
            apart = apart - _part_in(shared, after, later.shifts)
            jumps.append((float(np.hypot(*np.median(apart, axis=0))), shared.start, shared.stop))
    distance, start, stop = max(jumps, default=(0.0, 0, 0))
    if distance <= _VISIBLE_JUMP_PX:
        return []
    count = sum(jump[0] > _VISIBLE_JUMP_PX for jump in jumps)
    values = {"count": count, "total": len(jumps), "distance_px": distance}
    return [diagnose("jump_between_batches", start, stop, **values)]
