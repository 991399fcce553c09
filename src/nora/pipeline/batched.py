"""Reconstructing scans batch by batch, through a folder of checkpoints."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from nora.core.arrays import Array
from nora.core.errors import NoraError, warn
from nora.core.movie import Movie
from nora.core.progress import Progress
from nora.core.scan import Scan
from nora.io.atomic import make_scratch, writing
from nora.io.files.scan import open_scan, save_scan
from nora.pipeline.batches import Batch
from nora.pipeline.blending import Blend, Selection
from nora.pipeline.checkpoints import Checkpoint, check_free_space, finished_digests
from nora.pipeline.findings import Findings, combine_findings
from nora.pipeline.fitting import (
    BatchJob,
    Survey,
    digest_method,
    digest_of,
    find_reference,
    run_batch,
    survey,
)
from nora.pipeline.result import settings_of
from nora.pipeline.runners import Runner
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


@dataclass(frozen=True)
class _Work:
    """A plan's jobs, with the task that gives their reference if they need one."""

    jobs: list[BatchJob]
    find_reference: Callable[[], Array] | None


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
    surveys = _survey_all(plans, runner, progress)
    work = [_lay_out(*pair, method, runner, folder) for pair in zip(plans, surveys, strict=True)]
    jobs = [job for one in work for job in one.jobs]
    unfinished = [[job for job in one.jobs if not job.checkpoint.load_findings()] for one in work]
    pending = [job for some in unfinished for job in some]
    _check_folder(folder, jobs, spare_bytes + sum(job.checkpoint.size_bytes for job in pending))

    tasks: list[Callable[[], None]] = []
    for one, some in zip(work, unfinished, strict=True):
        reference = None
        if some and one.find_reference:
            progress("Building the reference", 0, 1)
            reference = runner.run_one(one.find_reference)
            progress("Building the reference", 1, 1)
        tasks += [partial(run_batch, job, reference) for job in some]

    total = sum(len(plan.selection.frames) for plan in plans)
    done = total - sum(map(_frames_gained, pending))
    progress("Reconstructing frames", round(done), total)
    for index, _ in runner.run_all(tasks):
        done += _frames_gained(pending[index])
        progress("Reconstructing frames", round(done), total)
    return [_gather(one.jobs) for one in work]


def _survey_all(
    plans: Sequence[Plan], runner: Runner, progress: Progress
) -> list[dict[Batch, Survey]]:
    places = [(index, batch) for index, plan in enumerate(plans) for batch in plan.needed]
    tasks = [partial(survey, plans[index].scan_of(batch)) for index, batch in places]
    surveys: list[dict[Batch, Survey]] = [{} for _ in plans]
    progress("Checking the input", 0, len(tasks))
    for done, (place, found) in enumerate(runner.run_all(tasks), 1):
        index, batch = places[place]
        surveys[index][batch] = found
        progress("Checking the input", done, len(tasks))
    return surveys


def _lay_out(
    plan: Plan, surveys: dict[Batch, Survey], method: Method, runner: Runner, folder: Path
) -> _Work:
    reference_digest, reference_task = None, None
    if method.motion and len(plan.batches) > 1:
        leading, reference_digest = _leading_scan(plan, surveys, runner)
        reference_task = partial(find_reference, leading, reference_digest, folder)
    jobs = []
    for batch in plan.needed:
        settings = _method_for(batch, method)
        source = surveys[batch].digest
        digest = digest_of(source, digest_method(settings), reference_digest, batch, plan.selection)
        shape = (len(plan.selection.bins_of(batch)), plan.scan.height, plan.scan.width)
        checkpoint = Checkpoint(folder, digest, shape)
        scan = plan.scan_of(batch)
        jobs.append(BatchJob(scan, source, settings, batch, plan.selection, checkpoint))
    return _Work(jobs, reference_task)


def _leading_scan(plan: Plan, surveys: dict[Batch, Survey], runner: Runner) -> tuple[Scan, str]:
    """Return the first batch that has most of its lines, else the fullest, and its digest."""
    tried = []
    for batch in plan.batches:
        scan = plan.scan_of(batch)
        found = surveys.get(batch) or runner.run_one(partial(survey, scan))
        tried.append((scan, found))
        if found.present > 0.5:
            break
    scan, found = max(tried, key=lambda pair: pair[1].present)
    return scan, found.digest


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


def _frames_gained(job: BatchJob) -> float:
    return float(job.batch.weights(job.batch.share_of(job.selection.frames)).sum())


def _gather(jobs: Sequence[BatchJob]) -> tuple[Movie, Findings]:
    finished = []
    for job in jobs:
        findings = job.checkpoint.load_findings()
        if findings is None:
            raise NoraError(
                f"A finished batch has gone from {job.checkpoint.folder}; leave that folder alone "
                "during a run, and run this again."
            )
        finished.append((job.batch, findings))
    shares = [(job.selection.bins_of(job.batch).start, job.checkpoint.share()) for job in jobs]
    return Blend(shares), combine_findings(finished, jobs[0].selection.frames)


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
