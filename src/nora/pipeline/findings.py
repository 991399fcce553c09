"""What a fit learned besides its movie, and how the findings of batches add up."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.io.provenance import encode_provenance
from nora.pipeline.batches import Batch
from nora.recovery.method import Fit, HeldOutCheck

_VISIBLE_JUMP_PX = 1.0
_NAMED_FRAME = re.compile(r"(first at|first in|just before|up to|step by|around) frame (\d+)")


@dataclass(frozen=True)
class Findings:
    """A `Fit` without its movie: small enough to send back from a worker."""

    shifts: Array | None
    check: HeldOutCheck | None
    details: dict[str, Any]
    warnings: tuple[str, ...]
    flagged: Array | None = None

    @classmethod
    def of(cls, fit: Fit) -> "Findings":
        return cls(fit.shifts, fit.check, fit.details, fit.warnings, fit.flagged)

    def to_json(self) -> str:
        check = None if self.check is None else vars(self.check)
        flagged = None
        if self.flagged is not None:
            flagged = {"shape": self.flagged.shape, "lines": np.flatnonzero(self.flagged)}
        return encode_provenance(vars(self) | {"check": check, "flagged": flagged})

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
            tuple(record["warnings"]),
            flagged,
        )


Finished = Sequence[tuple[Batch, Findings]]


def combine_findings(finished: Finished, wanted: range) -> Findings:
    """Return the findings for the wanted frames, from those of the batches that cover them."""
    shifts, flagged = _blend_shifts(finished, wanted), _join_flags(finished, wanted)
    (first, alone), *others = finished
    if not others and first.frames.start == 0 and not first.fade_out:
        return Findings(shifts, alone.check, alone.details, alone.warnings, flagged)
    details = [
        {"start": batch.frames.start, "stop": batch.frames.stop, **found.details}
        for batch, found in finished
    ]
    checks = [found.check for _, found in finished if found.check and found.check.lines]
    warnings = (*_group_warnings(finished), *_jump_warnings(finished))
    return Findings(shifts, _pool_checks(checks), {"batches": details}, warnings, flagged)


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


def _group_warnings(finished: Finished) -> list[str]:
    """Say each kind of thing once, however many batches say it with their own numbers."""
    kinds: dict[str, list[tuple[Batch, str]]] = {}
    for batch, found in finished:
        for message in found.warnings:
            kinds.setdefault(re.sub(r"\d[\d.,e+ -]*", "", message), []).append((batch, message))
    grouped = []
    for (batch, message), *others in kinds.values():
        more = f" (and likewise in {len(others)} more)" if others else ""
        frames = f"{batch.frames.start}:{batch.frames.stop}"
        message = _count_from(batch.frames.start, message)
        grouped.append(f"In the batch of frames {frames}{more}: {message}")
    return grouped


def _count_from(start: int, message: str) -> str:
    """Name frames as the whole recording counts them, and not as their batch does."""
    return _NAMED_FRAME.sub(lambda found: f"{found[1]} frame {start + int(found[2])}", message)


def _jump_warnings(finished: Finished) -> list[str]:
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
    return [
        f"The image moves at {count} of {len(jumps)} batch boundaries, most of all by "
        f"{distance:.1f} pixels over frames {start}:{stop}; register the movie again before "
        "extracting traces."
    ]
