"""`Local`: its settings, and the order of its steps."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.checks import check_count, check_flag, check_number
from nora.core.compute.kernels import ahead, one_blas_thread
from nora.core.model.blend import Batch
from nora.core.model.movie import Model
from nora.core.progress import Progress, silent
from nora.core.records.diagnostic import Diagnostic
from nora.core.scan import Scan
from nora.diagnostics.held_out import assess
from nora.diagnostics.scan import prepare_and_check
from nora.estimators.interface import BatchFitter, Estimate, Fit, Training
from nora.estimators.local.layers import Fitter, LearnedParameters, Tuning
from nora.estimators.method import Method, training_batches
from nora.preprocess.motion.tracking import STILL_PX
from nora.preprocess.preparation import Prepared
from nora.preprocess.statistics.scales import Scales, Term

# Settings as multiples of what `measure_scales` finds. The remainder is stronger and finer than the
# least pixel error would ask, since that keeps weak cells apart from their neighbours.
_PATCH_PER_ROOT_SIZE = 12.5
_SMOOTHING_PER_SIZE = 0.6


@dataclass(frozen=True, kw_only=True)
class Local(Method):
    """The default method: a mean image, low-rank patches and a smooth remainder.

    All three are fitted in the tissue's frame, so the movie comes out registered. A setting left
    at None is measured from the scan, and the result's `details` give the value that was used.

    Attributes:
        motion: Whether to track and undo motion.
        max_shift_px: The farthest that the tissue is sought from its median position.
        still_px: Motion under this RMS, and too faint to stand out of the noise, is left in.
        line_offset_px: How far each frame's second, fourth, ... lines lie right of the others.
        patch_px: The side of a patch; about one and a half cells.
        rank: The most components in a patch. Those that the data do not support are pruned.
        decay_frames: The remainder's time constant, and the one that patches start from.
        smoothing_px: The size of the remainder's blobs, as a standard deviation.
        remainder_strength: The remainder's variance over the noise's; 0 leaves it out.
    """

    motion: bool = True
    max_shift_px: int | None = None
    still_px: float = STILL_PX
    line_offset_px: float | None = None
    patch_px: int | None = None
    rank: int = 6
    decay_frames: float | None = None
    smoothing_px: float | None = None
    remainder_strength: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "motion", check_flag("motion", self.motion))
        for name, least, most in [("max_shift_px", 1, 200), ("patch_px", 4, 128), ("rank", 1, 24)]:
            if (value := getattr(self, name)) is not None or name == "rank":
                count = check_count(name, value, at_least=least, at_most=most)
                object.__setattr__(self, name, count)
        for name, lowest, highest in [
            ("still_px", 0, 100),
            ("line_offset_px", -100, 100),
            ("decay_frames", 0.1, 1e4),
            ("smoothing_px", 0.5, 100),
            ("remainder_strength", 0, 1e4),
        ]:
            if (value := getattr(self, name)) is not None or name == "still_px":
                check_number(name, value, at_least=lowest, at_most=highest)

    def fit(
        self, scan: Scan, *, reference: Array | None = None, progress: Progress = silent
    ) -> Fit:
        """Reconstruct `scan`, registered to `reference` if one is given."""
        self.check_scan(scan)
        return self._begin(scan, reference, None, progress)()

    def stored_bytes(self, scan: Scan, frames: int, model: Estimate | None) -> int:
        # The remainder grows with the samples, the patches' traces with the pixels, and their
        # footprints with the pixels alone.
        pixels, samples = (rows * scan.width for rows in (scan.height, scan.lines_per_frame))
        return round(frames * (0.7 * samples + 0.11 * pixels) + 40 * pixels)

    def training(self, scan: Scan, stretch: list[Batch], batches: int) -> Training | None:
        return training_batches(scan, stretch) if batches > 1 else None

    def learn(
        self,
        scans: Iterable[Scan],
        reference: Array | None,
        *,
        wanted: int = 1,
        progress: Progress = silent,
    ) -> Estimate:
        learned = None
        batches = ahead(map(partial(self._prepare, reference=reference), scans))
        with one_blas_thread(), closing(batches):
            for prepared, _ in batches:
                learned = self._fitter(prepared, learned).learn() if prepared else learned
        arrays = {"size_px": np.array(learned.size_px), **learned.patches} if learned else {}
        return Estimate(arrays=arrays)

    def apply(self, model: Estimate, reference: Array | None) -> BatchFitter:
        patches = {name: values for name, values in model.arrays.items() if name != "size_px"}
        learned = (
            LearnedParameters(float(model.arrays["size_px"]), patches) if model.arrays else None
        )
        return partial(self._begin, reference=reference, learned=learned, progress=silent)

    def follow(
        self, scan: Scan, reference: Array | None, lesson: Estimate
    ) -> Callable[[], Estimate]:
        """Begin to fit one scan with what `learn` returned. Earlier releases had only this form."""
        return self.apply(lesson, reference)(scan)

    def _prepare(
        self, scan: Scan, reference: Array | None
    ) -> tuple[Prepared | None, tuple[Diagnostic, ...]]:
        return prepare_and_check(
            scan,
            motion=self.motion,
            reference=reference,
            max_shift_px=self.max_shift_px,
            line_offset_px=self.line_offset_px,
            still_px=self.still_px,
        )

    def _fitter(self, prepared: Prepared, learned: LearnedParameters | None) -> Fitter:
        lines, blur = prepared.lines.including_clipped(), _unit_blur(prepared)
        return Fitter(lines, blur, prepared.noise, self._tune, learned)

    def _begin(
        self,
        scan: Scan,
        reference: Array | None,
        learned: LearnedParameters | None,
        progress: Progress,
    ) -> Callable[[], Fit]:
        progress("Tracking motion", 0, 1)
        prepared, faults = self._prepare(scan, reference)
        progress("Tracking motion", 1, 1)
        if prepared is None:
            return partial(self._flat, scan, faults)
        return partial(
            self._finish, prepared, faults, learned, float(scan.blur.kernel.sum()), progress
        )

    def _flat(self, scan: Scan, faults: tuple[Diagnostic, ...]) -> Fit:
        values, present = scan.load()
        level = np.median(values[present]) if present.any() else 0
        flat = np.full(scan.movie_shape[1:], level / float(scan.blur.kernel.sum()), np.float32)
        return Fit(
            Model(flat, np.zeros_like(flat), (), np.full(scan.frames, np.nan, np.float32)),
            shifts=np.zeros((scan.frames, 2)) if self.motion else None,
            diagnostics=faults,
        )

    @one_blas_thread()
    def _finish(
        self,
        prepared: Prepared,
        faults: tuple[Diagnostic, ...],
        learned: LearnedParameters | None,
        blur_sum: float,
        progress: Progress,
    ) -> Fit:
        origin, unit = prepared.origin, prepared.unit
        fit = self._fitter(prepared, learned).fit(progress)
        variance = fit.noise_variance * unit**2
        check, activity, weaknesses = assess(
            fit.held_out, fit.scales, _unit_blur(prepared), fit.noise, variance
        )
        movie = Model(
            ((origin + unit * fit.mean.astype(np.float64)) / blur_sum).astype(np.float32),
            (unit * fit.noise_std / blur_sum).astype(np.float32),
            fit.layers,
            (prepared.dark_levels / blur_sum).astype(np.float32),
        )
        details = {
            "noise_gain": fit.noise.gain * unit,
            "noise_floor": (fit.noise.floor * unit - fit.noise.gain * origin) * unit,
            "noise_correlation": fit.noise.correlation,
            **prepared.details,
            **activity,
            "patch_px": fit.tuning.patch_px,
            "mean_rank": fit.mean_rank,
            "decay_frames": fit.tuning.terms[0].decay_frames,
            "smoothing_px": fit.tuning.smoothing_px,
            "remainder_strength": sum(term.variance for term in fit.tuning.terms),
        }
        return Fit(
            movie,
            shifts=prepared.displacement.frames if self.motion else None,
            depth_um=prepared.depth_um,
            check=check,
            details=details,
            diagnostics=(*faults, *weaknesses),
            flagged=prepared.flagged,
        )

    def _tune(self, scales: Scales) -> Tuning:
        """Fill in the settings that were left at None."""
        measured = sum(term.variance for term in scales.terms)
        strength = self.remainder_strength
        share = 1.0 if strength is None else strength / measured
        terms = list(scales.terms)
        if self.decay_frames:
            terms = [Term(self.decay_frames, measured)]
        side = 2 * round(_PATCH_PER_ROOT_SIZE * scales.size_px**0.5 / 2)
        return Tuning(
            patch_px=self.patch_px or side,
            rank=self.rank,
            start=Term(self.decay_frames or scales.terms[0].decay_frames, measured),
            terms=tuple(replace(term, variance=share * term.variance) for term in terms),
            smoothing_px=self.smoothing_px or _SMOOTHING_PER_SIZE * scales.size_px,
        )


def _unit_blur(prepared: Prepared) -> Blur:
    return Blur(prepared.blur.kernel / prepared.blur.kernel.sum())
