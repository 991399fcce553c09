"""The work on one batch. It is the same in this process, in another, and on a cluster."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.movie import ArrayMovie, FactoredMovie, Movie
from nora.core.progress import Progress, silent
from nora.core.scan import Scan, present_lines
from nora.diagnostics.coverage import check_unscanned_rows
from nora.diagnostics.light import check_light, light_range
from nora.diagnostics.rules import diagnose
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
from nora.pipeline.runners import Runner, Staged
from nora.recovery.learning import LearningMethod, Lesson
from nora.recovery.method import Fit, Method


def begin_fit(
    scan: Scan,
    method: Method,
    reference: Array | None = None,
    progress: Progress = silent,
    lesson: Lesson | None = None,
) -> Callable[[], Fit]:
    """Load a scan that fits in memory, and return the rest of its fit.

    That adds the warnings that hold for any method.
    """
    scan = _in_memory(scan)
    lines = _values(scan.lines)
    present = present_lines(lines)
    if not present.any():
        dark = FactoredMovie(np.zeros((scan.frames, 1)), np.zeros((1, scan.height, scan.width)))
        return partial(Fit, dark, diagnostics=(diagnose("no_lines"),))
    if lesson is not None and isinstance(method, LearningMethod):
        rest = method.follow(scan, reference, lesson)
    else:
        rest = partial(method.fit, scan, reference=reference, progress=progress)
    light, blur = light_range(lines, present), scan.blur
    unscanned = check_unscanned_rows(scan, present)

    def finish() -> Fit:
        fit = rest()
        found = *fit.diagnostics, *check_light(fit.movie, light, blur)
        is_said = any(each.code == "unscanned_rows_dark" for each in found)
        return replace(fit, diagnostics=found if is_said else (*unscanned, *found))

    return finish


@dataclass(frozen=True)
class Survey:
    """The digest of a batch's input, and the share of its lines that are present."""

    digest: str
    present: float


def survey(scan: Scan) -> Staged[Survey]:
    """Return the task of reading a batch, which finds an unreadable file before the long work."""
    return Staged(partial(_begin_survey, scan))


def survey_all(scans: Sequence[Scan], runner: Runner, progress: Progress) -> list[Survey]:
    surveys = {}
    progress("Checking the input", 0, len(scans))
    for index, found in runner.run_all([survey(scan) for scan in scans]):
        surveys[index] = found
        progress("Checking the input", len(surveys), len(scans))
    return [surveys[index] for index in range(len(scans))]


def _begin_survey(scan: Scan) -> Callable[[], Survey]:
    loaded = _in_memory(scan)
    return lambda: Survey(_digest_scan(loaded), float(present_lines(_values(loaded.lines)).mean()))


def _digest_scan(scan: Scan) -> str:
    guide = () if scan.guide is None else (_values(scan.guide),)
    return digest_of(describe_scan(scan), scan.rows, _values(scan.lines), *guide)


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
        save_lesson(folder, digest, method.learn(map(Source.load, sources), reference))


@dataclass(frozen=True)
class BatchJob:
    """All that a worker needs for one batch, but for the reference."""

    source: Source
    method: Method
    lesson_digest: str | None
    checkpoint: Checkpoint


def begin_batch(job: BatchJob, reference: Array | None) -> Callable[[], None]:
    """Read a batch's lines, and return what fits them and stores the model."""
    folder, lesson = job.checkpoint.folder, None
    if job.lesson_digest and (lesson := load_lesson(folder, job.lesson_digest)) is None:
        raise gone_from(folder)
    rest = begin_fit(job.source.load(), job.method, reference, lesson=lesson)

    def finish() -> None:
        fit = rest()
        job.checkpoint.save(fit.movie, Findings.of(fit))

    return finish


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
    guide = None if scan.guide is None else _values(scan.guide)
    return scan.replace(lines=_values(scan.lines), guide=guide)


def _values(lines: Movie) -> Array:
    """Return all frames, without a copy if they are an array in memory already."""
    is_held = isinstance(lines, ArrayMovie) and type(lines.array) is np.ndarray
    return np.asarray(lines.read(0, len(lines)) if is_held else lines[:])


def unchanged(scan: Scan, digest: str) -> Scan:
    loaded = _in_memory(scan)
    if _digest_scan(loaded) != digest:
        raise NoraError(
            "The input changed while it was being reconstructed; let whatever is writing it "
            "finish, then run this again."
        )
    return loaded
