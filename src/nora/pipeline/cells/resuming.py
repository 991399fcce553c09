"""Finding cells beside their output, so that a run that is cut short can be carried on."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from nora.cells.result import Cells
from nora.core.errors import warn
from nora.core.progress import Progress
from nora.io.atomic import long_path
from nora.pipeline.cells.batched import Job, find_at_once, find_in_batches
from nora.pipeline.cells.store import discard_cells, has_cells
from nora.pipeline.checkpoints import claim
from nora.pipeline.reconstruction import RunSettings


@contextmanager
def cell_finder(
    jobs: Sequence[Job], output: Path, settings: RunSettings, progress: Progress
) -> Iterator[list[Cells]]:
    """Yield each job's cells, whose series last as long as the block."""
    if settings.scheduler is None and [len(job.batches) for job in jobs] == [1]:
        yield [find_at_once(jobs[0], progress)]
        return
    folder = long_path(Path(f"{output.absolute()}.partial"))
    with claim(folder):
        try:
            with closing(settings.start_runner(folder)) as runner:
                found = [find_in_batches(job, runner, folder, progress) for job in jobs]
            yield found
        except BaseException:
            if has_cells(folder):
                warn(f"The finished work is kept in {folder}; the same command carries on.")
            raise
        discard_cells(folder)
