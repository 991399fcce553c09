"""The work on one batch. It is the same in this process, in another, and on a cluster."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.movie import FactoredMovie
from nora.core.progress import Progress, silent
from nora.core.scan import Scan
from nora.core.wording import listed
from nora.io.provenance import encode_provenance
from nora.pipeline.checkpoints import (
    Checkpoint,
    load_lesson,
    load_reference,
    save_lesson,
    save_reference,
)
from nora.pipeline.findings import Findings
from nora.pipeline.result import describe_scan, settings_of
from nora.recovery.learning import LearningMethod, Lesson
from nora.recovery.method import NEVER_SCANNED, Fit, Method
from nora.recovery.trust.light import light_doubts

_LISTED_ROWS = 6


def fit_scan(
    scan: Scan,
    method: Method,
    reference: Array | None = None,
    progress: Progress = silent,
    lesson: Lesson | None = None,
) -> Fit:
    """Fit a scan that fits in memory, and add the warnings that hold for any method."""
    scan = _in_memory(scan)
    lines, present = scan.load()
    if not present.any():
        dark = FactoredMovie(np.zeros((scan.frames, 1)), np.zeros((1, scan.height, scan.width)))
        doubt = "Every line is all zero or NaN, so the frames are zero; check the channel."
        return Fit(dark, warnings=(doubt,))
    if lesson and isinstance(method, LearningMethod):
        fit = method.follow(scan, reference, lesson)
    else:
        fit = method.fit(scan, reference=reference, progress=progress)
    fit = replace(
        fit, warnings=(*fit.warnings, *light_doubts(fit.movie, lines, present, scan.blur))
    )
    if any(NEVER_SCANNED in message for message in fit.warnings):
        return fit  # the method has said what that means for its own movie
    return replace(fit, warnings=(*_unscanned_row_warnings(scan, present), *fit.warnings))


@dataclass(frozen=True)
class Survey:
    """The digest of a batch's input, and the share of its lines that are present."""

    digest: str
    present: float


def survey(scan: Scan) -> Survey:
    """Read a batch's lines, which also finds an unreadable file before the long work starts."""
    loaded = _in_memory(scan)
    return Survey(_digest_scan(loaded), float(loaded.load()[1].mean()))


def _digest_scan(scan: Scan) -> str:
    guide = () if scan.guide is None else (scan.guide,)
    return digest_of(describe_scan(scan), scan.rows, scan.lines, *guide)


@dataclass(frozen=True)
class Source:
    """A batch's lines, which stay on disk until they are needed, and their digest."""

    scan: Scan
    digest: str

    def load(self) -> Scan:
        return unchanged(self.scan, self.digest)


def find_reference(source: Source, earlier: Array | None, folder: Path, digest: str) -> Array:
    """Return the image to which a stretch is registered, lying on that of the one before it."""
    from nora.recovery.preparation import build_reference

    reference = load_reference(folder, digest)
    if reference is None:
        reference = build_reference(source.load(), earlier)
        save_reference(folder, digest, reference)
    return reference


def learn_lesson(
    sources: Sequence[Source],
    method: LearningMethod,
    reference: Array | None,
    folder: Path,
    digest: str,
) -> None:
    """Store what the method learns from some batches of a stretch, unless that is there."""
    if load_lesson(folder, digest) is None:
        lesson: Lesson = {}
        for source in sources:
            lesson = method.learn(source.load(), reference, lesson)
        save_lesson(folder, digest, lesson)


@dataclass(frozen=True)
class BatchJob:
    """All that a worker needs for one batch, but for the reference."""

    source: Source
    method: Method
    lesson_digest: str | None
    checkpoint: Checkpoint


def run_batch(job: BatchJob, reference: Array | None) -> None:
    """Read a batch's lines, fit them, and store the model."""
    folder, lesson = job.checkpoint.folder, None
    if job.lesson_digest and (lesson := load_lesson(folder, job.lesson_digest)) is None:
        raise gone_from(folder)
    fit = fit_scan(job.source.load(), job.method, reference, lesson=lesson)
    job.checkpoint.save(fit.movie, Findings.of(fit))


def gone_from(folder: Path) -> NoraError:
    return NoraError(
        f"Finished work has gone from {folder}; leave that folder alone during a run, and run "
        "this again."
    )


def digest_method(method: Method) -> str:
    """Return a digest of a method's name and settings."""
    return digest_of(type(method).__qualname__, *sum(settings_of(method).items(), ()))


def digest_of(*parts: object) -> str:
    """Return a digest of arrays, of values that JSON can hold, and of NORA's version."""
    digest = hashlib.sha256()
    for part in parts:
        if hasattr(part, "__array__"):
            array = np.ascontiguousarray(part)
            digest.update(array.data)
            part = (array.shape, array.dtype.str)
        digest.update(encode_provenance({"part": part}).encode("ascii"))
    return digest.hexdigest()[:32]


def _in_memory(scan: Scan) -> Scan:
    return scan.replace(lines=scan.lines[:], guide=None if scan.guide is None else scan.guide[:])


def unchanged(scan: Scan, digest: str) -> Scan:
    loaded = _in_memory(scan)
    if _digest_scan(loaded) != digest:
        raise NoraError(
            "The input changed while it was being reconstructed; let whatever is writing it "
            "finish, then run this again."
        )
    return loaded


def _unscanned_row_warnings(scan: Scan, present: Array) -> list[str]:
    reach = abs(scan.tilt) / 2 + 0.5
    scanned, rows = np.unique(scan.rows[present]), np.arange(scan.height)
    crossing = np.searchsorted(scanned, rows + reach, "right")
    missed = rows[crossing == np.searchsorted(scanned, rows - reach, "left")]
    if len(missed) == 0:
        return []
    rows_named = listed(missed, _LISTED_ROWS)
    return [
        f"{len(missed)} of {scan.height} {NEVER_SCANNED} ({rows_named}), so their values "
        "are guesses; check the height, and that the schedule reaches every row."
    ]
