"""Learning one model for a whole recording, and tracing it batch by batch."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from nora.cells.finding.learning import Learner
from nora.cells.model import CellModel
from nora.cells.result import Cells
from nora.cells.tracing import Traced, Tracer
from nora.core.arrays import Array
from nora.core.cells import KINDS, SERIES, Table
from nora.core.diagnostic import Diagnostic
from nora.core.errors import NoraError, warn
from nora.core.kernels import ahead, one_blas_thread
from nora.core.progress import Progress, silent
from nora.core.scan import Scan
from nora.diagnostics.record import describe_diagnostics
from nora.diagnostics.scan import prepare_and_check
from nora.io.profiles import Profiles
from nora.pipeline.batched import readable_by_workers
from nora.pipeline.batches import Batch, plan_batches
from nora.pipeline.cells.store import Batches, Stored, StoredSeries
from nora.pipeline.checkpoints import check_free_space
from nora.pipeline.findings import Findings, combine_findings
from nora.pipeline.fitting import digest_of, survey_all, unchanged
from nora.pipeline.result import describe_flags, describe_scan
from nora.pipeline.runners import Runner, Staged
from nora.recovery.preparation import Prepared, build_reference

_BATCH_SAMPLES = 16_000_000
_BATCH_FRAMES = 300, 6000
_FEWEST_FRAMES = 32
# The model is learned from a fifth of a long recording, within these bounds.
_LEARNED_SHARE = 0.2
_LEARNED_FRAMES = 1800, 20_000
_LEARNED_S = 60.0, 300.0
_Checked = tuple[Prepared | None, tuple[Diagnostic, ...]]


@dataclass(frozen=True)
class Job:
    """A scan, its batches, and what the user has said of its cells."""

    scan: Scan
    batches: list[Batch]
    given: Profiles | None
    motion: bool
    dimming: bool | None = None

    @classmethod
    def plan(
        cls,
        scan: Scan,
        given: Profiles | None,
        motion: bool,
        longest: int | None,
        dimming: bool | None = None,
    ) -> "Job":
        if scan.frames < _FEWEST_FRAMES or min(scan.movie_shape[1:]) < 8:
            raise NoraError(
                f"The scan has {scan.frames} frames of {scan.height} x {scan.width}, but cells "
                f"need at least {_FEWEST_FRAMES} of 8 x 8 and show best in hundreds; give a longer "
                "recording."
            )
        if longest is None:
            longest = int(
                np.clip(_BATCH_SAMPLES // scan.rows[0].size // scan.width, *_BATCH_FRAMES)
            )
        return cls(scan, plan_batches(scan, longest), given, motion, dimming)

    def scan_of(self, batch: Batch) -> Scan:
        return self.scan.window(batch.frames.start, batch.frames.stop)

    def to_learn_from(self) -> list[Batch]:
        """Return batches from all through the recording, enough for its cells to be active."""
        rate = self.scan.frame_rate_hz or 0
        bounds = np.maximum(_LEARNED_FRAMES, rate * np.array(_LEARNED_S))
        frames = np.clip(_LEARNED_SHARE * self.scan.frames, *bounds)
        count = min(math.ceil(0.9 * frames / len(self.batches[0].frames)), len(self.batches))
        return [self.batches[index * len(self.batches) // count] for index in range(count)]


def find_at_once(job: Job, progress: Progress) -> Cells:
    """Find the cells of a job of one batch in this process, with no files."""
    with one_blas_thread():
        model, learned, prepared = _learn([lambda: job.scan], 1, job, progress)
        progress("Tracing frames", 0, job.scan.frames)
        traced, findings = _trace(Tracer(model), prepared, job.scan.rows.shape, job.motion)
    progress("Tracing frames", job.scan.frames, job.scan.frames)
    series = dict(zip(SERIES, traced.series, strict=True))
    return _assemble(job, model, learned, [(_summary(traced), findings)], series)


def find_in_batches(job: Job, runner: Runner, folder: Path, progress: Progress) -> Cells:
    """Do the work that `folder` lacks, and return cells that read from there. It is claimed."""
    if runner.has_workers:
        job = replace(job, scan=readable_by_workers(job.scan, folder))
    surveys = survey_all([job.scan_of(batch) for batch in job.batches], runner, progress)
    digests = {batch: found.digest for batch, found in zip(job.batches, surveys, strict=True)}

    chosen = job.to_learn_from()
    order = chosen + [batch for batch in job.batches if batch not in chosen]
    scales = job.scan.pixel_size_um, job.motion, job.dimming, len(chosen)
    stored_model = Stored(folder, digest_of(*map(digests.get, order), *scales, *_parts(job.given)))
    if stored_model.load() is None:
        scans = [partial(unchanged, job.scan_of(batch), digests[batch]) for batch in order]
        learn = partial(_learn_to_file, scans, len(chosen), job, stored_model)
        progress("Finding cells", 0, 1)
        runner.run_one(partial(learn, silent if runner.is_remote else progress))
    arrays, learned = _loaded(stored_model)
    model = CellModel.from_arrays(arrays)

    stored = {b: Stored(folder, digest_of(stored_model.digest, digests[b])) for b in job.batches}
    pending = [batch for batch in job.batches if stored[batch].load() is None]
    check_free_space(folder, sum(len(b.frames) for b in pending) * 4 * len(SERIES) * len(model.ids))
    shared = _SharedTracer(stored_model)
    tracing = [
        Staged(partial(_start_tracing, job.scan_of(b), digests[b], job.motion, shared, stored[b]))
        for b in pending
    ]
    gains = [float(batch.weights(batch.frames).sum()) for batch in pending]
    traced = job.scan.frames - sum(gains)
    progress("Tracing frames", round(traced), job.scan.frames)
    for index, _ in runner.run_all(tracing):
        traced += gains[index]
        progress("Tracing frames", round(traced), job.scan.frames)
    paths = [(batch, stored[batch].series_path) for batch in job.batches]
    batches = Batches(paths, (len(model.ids), job.scan.frames))
    series = {name: StoredSeries(batches, name) for name in SERIES}
    return _assemble(job, model, learned, [_loaded(stored[b]) for b in job.batches], series)


def _learn(
    scans: Sequence[Callable[[], Scan]],
    count: int,
    job: Job,
    progress: Progress,
) -> tuple[CellModel, Findings, _Checked]:
    """Learn from the first `count` scans that show anything. Also return the last one's lines."""
    learner = None
    with closing(ahead(islice(_registered(scans, job.motion), count))) as stretches:
        for done, (prepared, faults, template) in enumerate(stretches, 1):
            last = prepared, faults
            if learner is None:
                pixel_um = job.scan.pixel_size_um
                learner = Learner(prepared, template, job.given, pixel_um, job.dimming, progress)
            else:
                learner.extend(prepared)
            if count > 1:
                progress("Learning from batches", done, count)
    if learner is None:
        raise NoraError("Every line is dark or constant, so it shows no cells; check the channel.")
    return (
        learner.model(),
        Findings(None, None, learner.details, tuple(learner.diagnostics)),
        last,
    )


def _registered(
    scans: Sequence[Callable[[], Scan]], motion: bool
) -> Iterator[tuple[Prepared, tuple[Diagnostic, ...], Array]]:
    """Yield the lines of the scans that show anything, and the template that the first one gave."""
    template = None
    for load in scans:
        scan = load()
        prepared, faults = prepare_and_check(scan, motion=motion, reference=template)
        if prepared is None:
            continue
        if template is None:
            image = prepared.mean_image() if scan.guide is None else build_reference(scan)
            template = image.astype(np.float32)
        del scan
        yield prepared, faults, template


def _learn_to_file(
    scans: Sequence[Callable[[], Scan]],
    count: int,
    job: Job,
    stored: Stored,
    progress: Progress,
) -> None:
    with one_blas_thread():
        model, learned, _ = _learn(scans, count, job, progress)
    stored.save(model.to_arrays(), learned, np.zeros(1))


def _trace(
    tracer: Tracer, lines: _Checked, shape: tuple[int, ...], motion: bool
) -> tuple[Traced, Findings]:
    """`shape` is that of the batch's schedule."""
    prepared, faults = lines
    if prepared is None:
        every_line = np.ones(shape, bool)
        findings = Findings(None, None, {}, faults, every_line)
        return tracer.trace_nothing(shape[0]), findings
    traced = tracer.trace(prepared)
    shifts = prepared.displacement.frames if motion else None
    flagged = prepared.flagged if prepared.flagged.any() else None
    checked = traced.checked
    details, found = prepared.details | checked.details, (*faults, *checked.diagnostics)
    return traced, Findings(shifts, checked.check, details, found, flagged)


@dataclass(frozen=True)
class _SharedTracer:
    """The stored model, which is loaded once for all the batches that run in this process."""

    source: Stored

    @cached_property
    def tracer(self) -> Tracer:
        return Tracer(CellModel.from_arrays(_loaded(self.source)[0]))


def _start_tracing(
    scan: Scan, digest: str, motion: bool, shared: _SharedTracer, target: Stored
) -> Callable[[], None]:
    tracer = shared.tracer
    prepared = prepare_and_check(
        unchanged(scan, digest), motion=motion, reference=tracer.model.template
    )

    def finish() -> None:
        with one_blas_thread():
            traced, findings = _trace(tracer, prepared, scan.rows.shape, motion)
        target.save(_summary(traced), findings, traced.series)

    return finish


def _summary(traced: Traced) -> dict[str, Array]:
    return {"snr": traced.snr, "dynamics": traced.dynamics}


def _loaded(stored: Stored) -> tuple[dict[str, Array], Findings]:
    found = stored.load()
    if found is None:
        raise NoraError(
            f"Finished work has gone from {stored.folder}; leave that folder alone during a run, "
            "and run this again."
        )
    return found


def _parts(given: Profiles | None) -> list[Any]:
    if given is None:
        return []
    weights = given.weights
    return [weights.data, weights.indices, weights.indptr, given.ids, given.reference, given.placed]


def _assemble(
    job: Job,
    model: CellModel,
    learned: Findings,
    finished: Sequence[tuple[Mapping[str, Array], Findings]],
    series: Mapping[str, Table],
) -> Cells:
    """Put the batches' findings together, and issue the warnings."""
    scan = job.scan
    by_batch = [(batch, each) for batch, (_, each) in zip(job.batches, finished, strict=True)]
    found = combine_findings(by_batch, range(scan.frames))
    dynamics = model.dynamics.copy()
    for name in ("decay", "kick_variance", "unit", "shares", "excess"):
        dynamics[name] = np.mean([arrays["dynamics"][name] for arrays, _ in finished], axis=0)
    model = replace(model, dynamics=dynamics)
    decays = dynamics["decay"][model.cell_courses]
    said = describe_diagnostics([*learned.diagnostics, *found.diagnostics], "cells")
    for message in said["warnings"]:
        warn(message)
    details = {
        **found.details,
        **learned.details,
        "sources": len(model.sources),
        "decay_frames": float(np.median(decays)) if len(decays) else None,
        "dark_level": round(model.origin + model.unit * model.dark, 9),
    }
    provenance = {
        "method": "Cells",
        "settings": {
            "motion": job.motion,
            "dimming": job.dimming,
            "given_cells": job.given is not None,
        },
        "scan": describe_scan(scan),
        "details": details,
        "check": None if found.check is None else vars(found.check),
        "flagged": describe_flags(found.flagged),
        **said,
    }
    return Cells(
        profiles=model.profiles,
        mean_image=np.asarray(model.origin + model.unit * model.sharp_mean, np.float32),
        ids=model.ids,
        accepted=model.accepted,
        probability=model.probability,
        kinds=np.where(model.is_soma, *KINDS),
        snr=np.sqrt(np.mean([arrays["snr"] ** 2 for arrays, _ in finished], axis=0)),
        decay_frames=decays,
        series=series,
        polarity=model.polarity,
        shifts=found.shifts,
        flagged=None if found.flagged is None else np.asarray(found.flagged.any(axis=1)),
        frame_rate_hz=scan.frame_rate_hz,
        pixel_size_um=scan.pixel_size_um,
        provenance=provenance,
        model=model.to_arrays(),
    )
