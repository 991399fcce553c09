"""Reconstructing scans batch by batch, through a folder of checkpoints."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from nora.core.arrays import Array
from nora.core.errors import warn
from nora.core.model.blend import Batch, Blend, Selection
from nora.core.movie import Movie
from nora.core.progress import Progress
from nora.core.scan import Scan
from nora.io.atomic import make_scratch, writing
from nora.io.files.scan import open_scan, save_scan
from nora.pipeline.batches import batches_to_learn_from, plan_stretches
from nora.pipeline.checkpoints import Checkpoint, check_free_space, finished_digests
from nora.pipeline.findings import Findings, combine_findings
from nora.pipeline.fitting import (
    BatchJob,
    Source,
    Survey,
    begin_batch,
    digest_method,
    digest_of,
    find_reference,
    gone_from,
    learn_lesson,
    survey,
    survey_all,
)
from nora.pipeline.result import settings_of
from nora.pipeline.runners import Runner, Staged
from nora.recovery.learning import LearningMethod
from nora.recovery.method import Method

_SMALL_MESSAGE_BYTES = 2**16


@dataclass(frozen=True)
class Plan:
    """A scan, its batches, and the frames that are wanted of it."""

    scan: Scan
    batches: list[Batch]
    selection: Selection

    @property
    def needed(self) -> list[Batch]:
        """The batches that count in the wanted frames."""
        return [batch for batch in self.batches if batch.share_of(self.selection.frames)]

    @property
    def output_pixels(self) -> int:
        return len(self.selection) * self.scan.height * self.scan.width

    def scan_of(self, batch: Batch) -> Scan:
        return self.scan.window(batch.frames.start, batch.frames.stop)

    def model_bytes(self, method: Method, batches: Sequence[Batch]) -> int:
        """Return about how much room the models of these batches take."""
        frames = sum(len(batch.frames) for batch in batches)
        pixels, samples = (
            rows * self.scan.width for rows in (self.scan.height, self.scan.lines_per_frame)
        )
        if isinstance(method, LearningMethod):
            return round(frames * (0.7 * samples + 0.11 * pixels) + len(batches) * 40 * pixels)
        from nora.recovery.nuclear import Nuclear

        return frames * (8 * samples if isinstance(method, Nuclear) else 4 * pixels)


@dataclass(frozen=True)
class _Stretch:
    """The jobs of some batches in a row, and what they share.

    Attributes:
        references: For this stretch and each before it, a batch and its reference's digest.
        teachers: The batches that the lesson is learned from.
    """

    jobs: dict[Batch, BatchJob]
    references: list[tuple[Source, str]]
    teachers: list[Source]


def reconstruct_in_batches(
    plans: Sequence[Plan],
    method: Method,
    runner: Runner,
    folder: Path,
    progress: Progress,
    *,
    spare_bytes: int = 0,
) -> list[tuple[Movie, Findings]]:
    """Fit the batches that `folder` lacks, and return each plan's movie, read from there.

    The caller has claimed `folder`. `spare_bytes` must still be free there afterwards.
    """
    if runner.has_workers:
        plans = [replace(plan, scan=readable_by_workers(plan.scan, folder)) for plan in plans]
    scans = [plan.scan_of(batch) for plan in plans for batch in plan.needed]
    found = iter(survey_all(scans, runner, progress))
    surveys = [{batch: next(found) for batch in plan.needed} for plan in plans]
    work = [_lay_out(*pair, method, runner, folder) for pair in zip(plans, surveys, strict=True)]
    pending: list[_Stretch] = []
    frames_gained: list[float] = []
    for plan, stretches in zip(plans, work, strict=True):
        for stretch in stretches:
            jobs = {
                key: job for key, job in stretch.jobs.items() if not job.checkpoint.load_findings()
            }
            pending += [replace(stretch, jobs=jobs)] if jobs else []
            frames_gained += [
                key.weights(key.share_of(plan.selection.frames)).sum() for key in jobs
            ]
            spare_bytes += plan.model_bytes(method, list(jobs))
    _check_folder(
        folder, [job for one in work for each in one for job in each.jobs.values()], spare_bytes
    )

    references = _find_references(pending, runner, folder, progress)
    if isinstance(method, LearningMethod):
        _learn_lessons(pending, references, method, runner, folder, progress)
    tasks = [
        Staged(partial(begin_batch, job, reference), job.lesson_digest is not None)
        for stretch, reference in zip(pending, references, strict=True)
        for job in stretch.jobs.values()
    ]
    total = sum(len(plan.selection.frames) for plan in plans)
    done = total - sum(frames_gained)
    progress("Reconstructing frames", round(done), total)
    for index, _ in runner.run_all(tasks):
        done += frames_gained[index]
        progress("Reconstructing frames", round(done), total)
    return [_gather(*pair) for pair in zip(plans, work, strict=True)]


def _lay_out(
    plan: Plan, surveys: dict[Batch, Survey], method: Method, runner: Runner, folder: Path
) -> list[_Stretch]:
    """Name each piece of work by a digest of all that goes into it, whatever frames are wanted."""

    def source_of(batch: Batch) -> Source:
        if batch not in surveys:
            surveys[batch] = runner.run_one(survey(plan.scan_of(batch)))
        return Source(plan.scan_of(batch), surveys[batch].digest)

    def leading(batches: list[Batch]) -> Source:
        """Return the first batch that has most of its lines, else the fullest."""
        for batch in batches:
            source = source_of(batch)
            if surveys[batch].present > 0.5:
                return source
        return source_of(max(batches, key=lambda batch: surveys[batch].present))

    stretches, is_long, needed = [], len(plan.batches) > 1, set(plan.needed)
    references: list[tuple[Source, str]] = []
    reference_digest = None
    for batches in plan_stretches(plan.scan, plan.batches):
        if batches[0].fade_in.start >= plan.selection.frames.stop:
            break
        if method.motion and is_long:
            source = leading(batches)
            reference_digest = digest_of(source.digest, reference_digest)
            references = [*references, (source, reference_digest)]
        if needed.isdisjoint(batches):
            continue
        teachers, lesson, jobs = [], None, {}
        if is_long and isinstance(method, LearningMethod):
            teachers = [source_of(batch) for batch in batches_to_learn_from(plan.scan, batches)]
            taught = [source.digest for source in teachers]
            lesson = digest_of(taught, digest_method(method), reference_digest)
        for batch in filter(needed.__contains__, batches):
            source, settings = source_of(batch), _method_for(batch, method)
            digest = digest_of(
                source.digest, digest_method(settings), reference_digest, lesson, batch
            )
            checkpoint = Checkpoint(folder, digest, source.scan.movie_shape)
            jobs[batch] = BatchJob(source, settings, lesson, checkpoint)
        stretches.append(_Stretch(jobs, references, teachers))
    return stretches


def _find_references(
    stretches: Sequence[_Stretch], runner: Runner, folder: Path, progress: Progress
) -> list[Array | None]:
    total = len({digest for stretch in stretches for _, digest in stretch.references})
    found: dict[str, Array] = {}
    for stretch in stretches:
        earlier = None
        for source, digest in stretch.references:
            if digest not in found:
                progress("Building the reference", len(found), total)
                found[digest] = runner.run_one(
                    partial(find_reference, source, earlier, folder, digest)
                )
            earlier = found[digest]
    if total:
        progress("Building the reference", total, total)
    return [found[one.references[-1][1]] if one.references else None for one in stretches]


def _learn_lessons(
    stretches: Sequence[_Stretch],
    references: Sequence[Array | None],
    method: LearningMethod,
    runner: Runner,
    folder: Path,
    progress: Progress,
) -> None:
    tasks = {
        digest: partial(learn_lesson, stretch.teachers, method, reference, folder, digest)
        for stretch, reference in zip(stretches, references, strict=True)
        if (digest := next(iter(stretch.jobs.values())).lesson_digest)
    }
    if tasks:
        progress("Learning the tissue", 0, len(tasks))
    for done, _ in enumerate(runner.run_all(list(tasks.values())), 1):
        progress("Learning the tissue", done, len(tasks))


def _method_for(batch: Batch, method: Method) -> Method:
    """Cut any setting that is a whole movie, such as `Nuclear.x0`, to the batch's frames."""
    settings: Any = method
    cut = {
        name: value.window(batch.frames.start, batch.frames.stop)
        for name, value in settings_of(method).items()
        if isinstance(value, Movie)
    }
    return replace(settings, **cut) if cut else method


def _check_folder(folder: Path, jobs: Sequence[BatchJob], needed_bytes: int) -> None:
    others = finished_digests(folder) - {job.checkpoint.digest for job in jobs}
    if not others:
        check_free_space(folder, needed_bytes)
        return
    check_free_space(folder, needed_bytes, "delete the batches of earlier runs there")
    warn(
        f"{len(others)} of the finished batches in {folder} came from other input or settings, "
        "and will not be used."
    )


def _gather(plan: Plan, stretches: Sequence[_Stretch]) -> tuple[Movie, Findings]:
    parts, finished = [], []
    for stretch in stretches:
        for batch, job in stretch.jobs.items():
            if (findings := job.checkpoint.load_findings()) is None:
                raise gone_from(job.checkpoint.folder)
            parts.append((batch, job.checkpoint.movie()))
            finished.append((batch, findings))
    return Blend(parts, plan.selection), combine_findings(finished, plan.selection.frames)


def readable_by_workers(scan: Scan, folder: Path) -> Scan:
    """Return a scan whose lines a worker reads for itself, saving them if no file holds them."""
    if scan.guide is not None:
        lines, guide = (
            readable_by_workers(scan.replace(lines=channel, guide=None), folder).lines
            for channel in (scan.lines, scan.guide)
        )
        return scan.replace(lines=lines, guide=guide)
    lines_bytes = scan.rows.size * scan.width * scan.lines.dtype.itemsize
    if _pickles_within(scan.lines, max(lines_bytes // 8, _SMALL_MESSAGE_BYTES)):
        return scan
    with writing(folder):
        path = make_scratch(folder) / "scan.h5"
    save_scan(scan, path)
    return open_scan(path)


def _pickles_within(value: object, limit_bytes: int) -> bool:
    class Counter:
        size = 0

        def write(self, data: Any) -> None:
            self.size += memoryview(data).nbytes
            if self.size > limit_bytes:
                raise OverflowError

    try:
        pickle.dump(value, Counter(), protocol=5)
    except (OverflowError, TypeError, AttributeError, pickle.PicklingError):
        return False
    return True
