"""From a scan of any length to its movie."""

import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from nora.core.checks import check_count
from nora.core.errors import NoraError, warn
from nora.core.model.blend import Blend, Selection
from nora.core.movie import Movie
from nora.core.progress import Progress, silent
from nora.core.scan import Scan
from nora.diagnostics.coverage import check_height
from nora.diagnostics.rules import sentence
from nora.io.atomic import long_path
from nora.io.files.scan import scan_of
from nora.io.movies import Frames, frame_range
from nora.io.reading import AnyPath
from nora.pipeline.batched import Plan, reconstruct_in_batches
from nora.pipeline.batches import default_batch_frames, plan_batches
from nora.pipeline.checkpoints import claim
from nora.pipeline.cluster import ClusterRunner
from nora.pipeline.findings import Findings, combine_findings
from nora.pipeline.fitting import begin_fit
from nora.pipeline.result import Result
from nora.pipeline.runners import ProcessRunner, Runner
from nora.recovery.method import Method

_MAX_WORKERS = 1024


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    """How a reconstruction is divided up and where it runs. `reconstruct` describes each."""

    output_frames: Frames = None
    bin_frames: int = 1
    batch_frames: int | None = None
    overlap_frames: int | None = None
    workers: int = 1
    scheduler: str | None = None

    def __post_init__(self) -> None:
        check_count("The number of workers", self.workers, at_most=_MAX_WORKERS)
        if self.workers != 1 and self.scheduler is not None:
            raise NoraError("A cluster has its own workers; give workers or a scheduler, not both.")

    def plan(self, scan: Scan, method: Method) -> Plan:
        check_height(scan.rows, scan.height)
        method.check_scan(scan)
        wanted = range(*frame_range(self.output_frames, scan.frames))
        bin_frames = check_count("The frames in a bin", self.bin_frames, at_most=len(wanted))
        longest = self.batch_frames
        if longest is None:
            longest = default_batch_frames(scan, method)
        batches = plan_batches(scan, longest, self.overlap_frames)
        if len(batches) > 1 and self.batch_frames is None:
            for message in method.batching_warnings(len(batches[0].frames)):
                warn(message)
        return Plan(scan, batches, Selection(wanted, bin_frames))

    def is_one_fit(self, plans: Sequence[Plan]) -> bool:
        """Whether the work is one fit in this process, which needs no files."""
        return self.scheduler is None and [len(plan.batches) for plan in plans] == [1]

    @contextmanager
    def working_in(self, checkpoints: AnyPath | None) -> Iterator[tuple[Runner, Path]]:
        """Claim that folder and start a runner. With None, use a new one that a failure removes."""
        folder = Path(tempfile.mkdtemp(prefix="nora-") if checkpoints is None else checkpoints)
        folder = long_path(folder.absolute())
        try:
            with claim(folder), closing(self.start_runner(folder)) as runner:
                yield runner, folder
        except BaseException:
            if checkpoints is None:
                shutil.rmtree(folder, ignore_errors=True)
            raise

    def start_runner(self, folder: Path) -> Runner:
        if self.scheduler is not None:
            return ClusterRunner(self.scheduler, folder)
        return Runner() if self.workers == 1 else ProcessRunner(int(self.workers))


def reconstruct(
    scan: Scan | Result | AnyPath,
    method: Method | None = None,
    *,
    output_frames: Frames = None,
    bin_frames: int = 1,
    batch_frames: int | None = None,
    overlap_frames: int | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    checkpoints: AnyPath | None = None,
    progress: Progress = silent,
) -> Result:
    """Recover the whole movie from a scan.

    A scan that is too long for memory is fitted in overlapping batches, which share what is
    learned of the tissue and are stored on disk. The result's movie then reads from there.

    Args:
        scan: What the microscope recorded, the path of a scan file, or a result that holds it.
        method: `Local()`, which is the default, or `Nuclear()`.
        output_frames: `(start, stop)`, to get only these frames of the movie. They have the values
            that they have in the whole movie, and few other batches are fitted.
        bin_frames: Average this many frames into one. A last, shorter bin averages what it has.
        batch_frames: The most frames to fit at once. By default as many as make 160 million
            pixels, between 200 and 4000, and for `Nuclear` at most 500 to 1000.
        overlap_frames: The frames over which batches are blended, by default ten times the
            speedup. 0 gives the paper's plain batches.
        workers: Processes that fit batches side by side, each with the memory of one batch.
        scheduler: The address of a Dask scheduler, to fit the batches on its cluster.
        checkpoints: A folder for the batches, which a repeated call carries on from. It is yours
            to delete once the result is saved. By default, a temporary folder that goes when the
            movie does.
        progress: Called as `progress(stage, done, total)`.
    """
    scan = scan_of(scan, "reconstruct")
    method = checked_method(method)
    settings = RunSettings(
        output_frames=output_frames,
        bin_frames=bin_frames,
        batch_frames=batch_frames,
        overlap_frames=overlap_frames,
        workers=workers,
        scheduler=scheduler,
    )
    plan = settings.plan(scan, method)
    if checkpoints is None and settings.is_one_fit([plan]):
        return fit_at_once(plan, method, progress)
    with settings.working_in(checkpoints) as (runner, folder):
        [(movie, findings)] = reconstruct_in_batches([plan], method, runner, folder, progress)
    if checkpoints is None:
        weakref.finalize(movie, shutil.rmtree, folder, ignore_errors=True)
    return make_result(plan, method, movie, findings)


def checked_method(method: Method | None) -> Method:
    """Return `method`, or the default one."""
    if method is None:
        from nora.recovery.local.method import Local

        return Local()
    if not isinstance(method, Method):
        raise NoraError(f"{method!r} is no method; give nora.Local() or nora.Nuclear().")
    return method


def fit_at_once(plan: Plan, method: Method, progress: Progress) -> Result:
    """Reconstruct a plan of one batch in this process."""
    [batch] = plan.batches
    fit = begin_fit(plan.scan, method, progress=progress)()
    is_whole = plan.selection == Selection(batch.frames)
    movie = fit.movie if is_whole else Blend([(batch, fit.movie)], plan.selection)
    findings = combine_findings([(batch, Findings.of(fit))], plan.selection.frames)
    return make_result(plan, method, movie, findings)


def make_result(
    plan: Plan, method: Method, movie: Movie, findings: Findings, prefix: str = ""
) -> Result:
    """Give the movie its units, and issue the warnings, each after `prefix`."""
    frames, bin_frames = plan.selection.frames, plan.selection.bin_frames
    scan = plan.scan.window(frames.start, frames.stop)
    movie.frame_rate_hz = scan.frame_rate_hz and scan.frame_rate_hz / bin_frames
    movie.pixel_size_um = scan.pixel_size_um
    details = dict(findings.details)
    if plan.selection != Selection(range(plan.scan.frames)):
        details |= {"output_frames": [frames.start, frames.stop], "bin_frames": bin_frames}
    warnings = tuple(map(sentence, findings.diagnostics))
    for message in warnings:
        warn(prefix + message)
    found = findings.shifts, findings.check, details, warnings
    return Result(movie, *found, method, scan, findings.flagged, findings.diagnostics)
