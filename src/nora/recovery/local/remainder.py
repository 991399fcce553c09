"""The smooth remainder: what the patches leave, as a stationary Gaussian field.

Patches prune weak components, which would hand a weak cell its neighbours' signal. The remainder
gives each place back what its own lines say. It is the posterior mean `K (K + I)⁻¹ r` of a field
that is Gaussian in space and AR(1) in time. Cosines along the lines decouple, and each product with
`K` is one pass forward and one back through the frames. Tilted lines are cut into strips that are
nearly level.
"""

from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.kernels import kernel, spans, thread_map
from nora.recovery.local.scales import Term
from nora.recovery.local.spectra import (
    blur_taps,
    conjugate_gradients,
    cosine_matrix,
    frequencies,
    gaussian_power,
    line_gain,
    row_cross_covariance,
)
from nora.recovery.local.tiling import tile
from nora.recovery.noise import NoiseModel
from nora.recovery.placement import PlacedLines

_COSINES_PER_TASK = 32
_STRIP_TILT_ROWS = 3.0
_LEAST_STRIP = 24
_LEAST_POWER = 3e-3


@dataclass(frozen=True)
class _Group:
    """Some cosines of one strip, solved together."""

    columns: slice
    rows: Array
    weights: Array
    """`(lines, cosines)`: the solution `(K + I)⁻¹ r`, times each cosine's prior power."""
    to_lines: Array
    to_image: Array
    """`(cosines, columns)` waves, blended, as whitened lines and as the image show them."""


class Remainder:
    """The field's posterior given whitened `residual` lines, of which only the `used` count."""

    def __init__(
        self,
        residual: PlacedLines,
        used: Array,
        terms: tuple[Term, ...],
        size_px: float,
        blur: Blur,
        noise: NoiseModel,
    ) -> None:
        self._lines = residual
        self._starts = np.searchsorted(residual.frame, np.arange(residual.frames + 1))
        self._terms = [term for term in terms if term.variance > 0]
        self._cross_taps = row_cross_covariance(size_px, blur)
        self._line_taps = np.convolve(self._cross_taps, blur_taps(blur)[0])
        tilt = np.abs(residual.slope).max()
        strip = max(int(_STRIP_TILT_ROWS / max(tilt, 1e-9)), _LEAST_STRIP)
        lefts, blends = tile(residual.width, strip)
        width = blends.shape[1]
        waves, gain = cosine_matrix(width), line_gain(blur, noise, width).astype(np.float32)
        power = gaussian_power(size_px, frequencies(width)).astype(np.float32)
        kept = np.count_nonzero(power > _LEAST_POWER * power[0]) if self._terms else 0
        counted = used.astype(np.float32)[:, None]

        def solve(task: tuple[int, slice]) -> _Group:
            index, band = task
            columns = slice(lefts[index], lefts[index] + width)
            rows = np.rint(residual.row_at(lefts[index] + (width - 1) / 2))
            rows = np.clip(rows, 0, residual.height - 1).astype(np.int64)
            seen_power = power[band] * gain[band] ** 2
            weights = conjugate_gradients(
                lambda x: x + counted * self._at_lines(x * seen_power, rows),
                counted * (residual.values[:, columns] @ waves[band].T),
                None,
                np.ones(1, np.float32),
                inner=lambda a, b: np.einsum("ij,ij->j", a, b),
                steps=150,
                tolerance=0.01,
            )
            to_image = waves[band] * blends[index]
            weights *= power[band] * gain[band]
            return _Group(columns, rows, weights, to_image * gain[band, None], to_image)

        bands = spans(int(kept), _COSINES_PER_TASK)
        self._groups = thread_map(solve, [(i, band) for band in bands for i in range(len(lefts))])

    def predict(self, chosen: Array) -> Array:
        """Return the field along the chosen lines, blurred and whitened as they are."""
        fields = thread_map(lambda g: self._at_lines(g.weights, g.rows)[chosen], self._groups)
        predicted = np.zeros_like(self._lines.values[chosen])
        for group, field in zip(self._groups, fields, strict=True):
            predicted[:, group.columns] += field @ group.to_lines
        return predicted

    def layer(self) -> "RemainderLayer":
        """Evaluate the deblurred field at every row of every frame."""
        shape = (self._lines.frames, self._lines.height)
        strips = []
        for left in sorted({group.columns.start for group in self._groups}):
            groups = [group for group in self._groups if group.columns.start == left]
            waves = np.concatenate([group.to_image for group in groups])
            strips.append((groups, np.zeros((*shape, len(waves)), np.float32), waves))

        def fill(task: tuple[_Group, Array, int]) -> None:
            group, field, first = task
            self._sweep(group.weights, group.rows, self._cross_taps, field, first, dense=True)

        thread_map(
            fill,
            [
                (group, field, place * _COSINES_PER_TASK)
                for groups, field, _ in strips
                for place, group in enumerate(groups)
            ],
        )
        return RemainderLayer([(g[0].columns, field, waves) for g, field, waves in strips])

    def _at_lines(self, weights: Array, rows: Array) -> Array:
        total = np.zeros((1, *weights.shape), np.float32)
        self._sweep(weights, rows, self._line_taps, total, 0, dense=False)
        return np.asarray(total[0])

    def _sweep(
        self, weights: Array, rows: Array, taps: Array, out: Array, first: int, *, dense: bool
    ) -> None:
        margin = min(np.flatnonzero(np.abs(t) > 1e-4 * taps.max())[0] for t in (taps, taps[::-1]))
        taps = taps[margin : len(taps) - margin]
        state = np.empty((self._lines.height, weights.shape[1]), np.float32)
        for term in self._terms:
            scaled = (term.variance * taps).astype(np.float32)
            _sweep(weights, rows, self._starts, scaled, term.persistence, state, out, first, dense)


@dataclass(frozen=True)
class RemainderLayer:
    """For each strip: its columns, `(frames, height, cosines)` amplitudes, and their waves."""

    strips: list[tuple[slice, Array, Array]]

    def add_to(self, frames: Array, start: int) -> None:
        """Add the field to `frames`, which begin at frame `start`."""
        for columns, field, waves in self.strips:
            frames[:, :, columns] += field[start : start + len(frames)] @ waves


@kernel
def _sweep(
    weights: Array,
    rows: Array,
    starts: Array,
    taps: Array,
    persistence: float,
    state: Array,
    out: Array,
    first: int,
    dense: bool,
) -> None:
    """Add `K weights` to `out`: at every row if `dense`, or else at the lines, in `out[0]`."""
    frames, reach, cosines = len(starts) - 1, len(taps) // 2, weights.shape[1]
    flat, decay = state.reshape(-1), np.float32(persistence)
    for backward in range(2):
        for place in range(len(flat)):
            flat[place] = 0
        for step in range(frames):
            frame = frames - 1 - step if backward else step
            for place in range(len(flat)):
                flat[place] *= decay
            # Going forward a frame's own lines are added before it is read, and going back after.
            for phase in range(2):
                if phase == backward:
                    for line in range(starts[frame], starts[frame + 1]):
                        top = rows[line] - reach
                        for row in range(max(top, 0), min(top + len(taps), len(state))):
                            tap = taps[row - top]
                            for cosine in range(cosines):
                                state[row, cosine] += tap * weights[line, cosine]
                elif dense:
                    for row in range(len(state)):
                        target = out[frame, row, first:]
                        for cosine in range(cosines):
                            target[cosine] += state[row, cosine]
                else:
                    for line in range(starts[frame], starts[frame + 1]):
                        row = rows[line]
                        for cosine in range(cosines):
                            out[0, line, cosine] += state[row, cosine]
