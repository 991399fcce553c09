"""Reconstructing from disk to disk, so that a run that is cut short can be carried on."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nora.core.errors import NoraError
from nora.core.movie import Movie
from nora.core.progress import Progress, silent
from nora.core.scan import Scan
from nora.estimators.method import Method
from nora.io.access.atomic import atomic_output, check_not_in_use, make_scratch, writing
from nora.io.files.model import MODEL_SUFFIX
from nora.io.movies import check_movie_output, save_movie
from nora.io.provenance import Provenance
from nora.pipeline.execution.runners import Runner
from nora.pipeline.reconstruction import reconstruct
from nora.pipeline.result import Result
from nora.pipeline.settings import RunSettings
from nora.pipeline.storage.folder import check_free_space, partial_folder, resumable

_HUGE_BYTES = 5e9


@dataclass(frozen=True)
class Destination:
    """The file for each scan's movie, all in one folder, and how they are written."""

    paths: Sequence[Path]
    dtype: str = "float32"
    overwrite: bool = False
    provenance: Provenance | None = None

    @property
    def checkpoints(self) -> Path:
        return partial_folder(self.paths[0])

    def check(self) -> None:
        for path in self.paths:
            check_movie_output(path, dtype=self.dtype, overwrite=self.overwrite)
            check_not_in_use(path)


@contextmanager
def reconstructed_to_files(
    scans: Sequence[Scan],
    method: Method,
    destination: Destination,
    settings: RunSettings,
    progress: Progress = silent,
    notify: Callable[[str], None] | None = None,
) -> Iterator[list[Result]]:
    """Write each scan's movie, then yield the results, whose movies last as long as the block.

    Before a run of several batches, `notify` is told how large the output will be.
    """
    destination.check()
    plans = [settings.plan(scan, method) for scan in scans]
    compact = sum(
        method.stored_bytes(plan.scan, len(batch.frames), None)
        for plan in plans
        for batch in plan.needed
    )
    pixels = sum(len(plan.selection) * plan.scan.height * plan.scan.width for plan in plans)
    size = pixels * np.dtype(destination.dtype).itemsize
    size = compact if destination.paths[0].suffix.lower() == MODEL_SUFFIX else size
    with resumable(destination.paths[0]) as folder:
        folder.spare_bytes = size
        if settings.is_one_fit(plans):
            check_free_space(folder.path.parent, size)
        else:
            folder.open(settings.start_runner)
            if notify:
                notify(_describe_size(size, compact, destination.paths[0]))
        options: dict[str, Any] = vars(settings) | {"checkpoints": folder, "progress": progress}
        results = reconstruct(list(scans), method, **options)
        if folder.runner is None:
            results[0].save(
                destination.paths[0],
                dtype=destination.dtype,
                overwrite=destination.overwrite,
                provenance=destination.provenance,
                progress=progress,
            )
        else:
            drafts = _write_drafts(results, destination, folder.runner, progress)
            for draft, path in zip(drafts, destination.paths, strict=True):
                with atomic_output(path, overwrite=destination.overwrite) as staged:
                    draft.replace(staged)
        yield results


def _describe_size(size: int, compact: int, path: Path) -> str:
    said = f"The output will take about {_in_units(size)}."
    if size < max(_HUGE_BYTES, 2 * compact):
        return said
    return (
        f"{said} As {path.with_suffix(MODEL_SUFFIX).name} it would take about "
        f"{_in_units(compact)}, and nora export writes any part of that in any format."
    )


def _in_units(size: int) -> str:
    unit, name = (1e9, "GB") if size >= 1e9 else (1e6, "MB")
    return f"{float(f'{size / unit:.2g}'):g} {name}"


def _write_drafts(
    results: Sequence[Result], destination: Destination, runner: Runner, progress: Progress
) -> list[Path]:
    """Write among the checkpoints, where the next run clears away what a killed one leaves."""
    with writing(destination.checkpoints):
        folder = make_scratch(destination.checkpoints)
    drafts = [folder / f"{field}{path.suffix}" for field, path in enumerate(destination.paths)]
    tasks = [
        partial(
            _write_draft,
            result.movie,
            draft,
            path.name,
            destination.dtype,
            {**result.provenance, **(destination.provenance or {})},
        )
        for result, draft, path in zip(results, drafts, destination.paths, strict=True)
    ]
    if runner.is_remote:
        progress("Writing on the cluster", 0, len(tasks))
        for done, _ in enumerate(runner.run_all(tasks), 1):
            progress("Writing on the cluster", done, len(tasks))
    else:
        for task in tasks:
            task(progress)
    return drafts


def _write_draft(
    movie: Movie,
    path: Path,
    name: str,
    dtype: str,
    provenance: Provenance,
    progress: Progress = silent,
) -> None:
    try:
        save_movie(
            movie, path, dtype=dtype, overwrite=True, provenance=provenance, progress=progress
        )
    except NoraError as error:
        raise NoraError(str(error).replace(str(path), name)) from error
