"""The smooth remainder: what the patches leave, as a stationary Gaussian field.

Patches prune weak components, which would hand a weak cell its neighbours' signal. The remainder
gives each place back what its own lines say. It is the posterior mean `K (K + I)⁻¹ r` of a field
that is Gaussian in space and AR(1) in time. Cosines along the lines decouple, and each product with
`K` is one pass forward and one back through the frames. Tilted lines are cut into strips that are
nearly level.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.compute.kernels import bare_kernel, thread_map
from nora.core.compute.lanes import (
    LANES,
    Workspace,
    any_positive,
    everywhere,
    lane_array,
    lanes,
    larger,
)
from nora.core.model.layers import Field
from nora.core.model.packed import Packed
from nora.estimators.local.tiling import tile
from nora.preprocess.noise import NoiseModel
from nora.preprocess.placement import PlacedLines
from nora.preprocess.statistics.scales import Term
from nora.preprocess.statistics.spectra import (
    blur_taps,
    cosine_matrix,
    frequencies,
    gaussian_power,
    line_gain,
    row_cross_covariance,
)

_STRIP_TILT_ROWS = 3.0
_LEAST_STRIP = 24
_LEAST_POWER = 3e-3
_MOST_STEPS = 150
# Rounding errors in the weights grow with the root of K's largest eigenvalue.
_STRONGEST_IN_8_BITS = 40.0


@dataclass(frozen=True)
class _Strip:
    """Some columns, each line's row there, and the `(bands, lines, LANES)` solution."""

    columns: slice
    blend: Array
    rows: Array
    weights: Array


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
        tolerance: float = 0.01,
    ) -> None:
        self._lines, self._tolerance = residual, tolerance
        self._starts = np.searchsorted(residual.frame, np.arange(residual.frames + 1))
        live = [(term.variance, term.persistence) for term in terms if term.variance > 0]
        self._terms = np.array(live).reshape(-1, 2)
        self._cross_taps = _trimmed(row_cross_covariance(size_px, blur))
        self._line_taps = _trimmed(np.convolve(self._cross_taps, blur_taps(blur)[0]))
        tilt = np.abs(residual.slope).max()
        lefts, blends = tile(
            residual.width, max(int(_STRIP_TILT_ROWS / max(tilt, 1e-9)), _LEAST_STRIP)
        )
        width = blends.shape[1]
        power = gaussian_power(size_px, frequencies(width)).astype(np.float32)
        kept = np.count_nonzero(power > _LEAST_POWER * power[0])
        self._power = power[:kept]
        self._gain = line_gain(blur, noise, width).astype(np.float32)[:kept]
        self._seen_power = lane_array(math.ceil(kept / LANES))
        self._seen_power.reshape(-1)[:kept] = self._power * self._gain**2
        pieces = zip(lefts, blends, strict=True) if live else ()
        self._strips = [
            self._solve(slice(left, left + width), blend, used) for left, blend in pieces
        ]

    def _solve(self, columns: slice, blend: Array, used: Array) -> _Strip:
        lines, kept, bands = self._lines, len(self._power), len(self._seen_power)
        rows = np.rint(lines.row_at((columns.start + columns.stop - 1) / 2))
        rows = np.clip(rows, 0, lines.height - 1).astype(np.int64)
        weights, counted = lane_array(bands, len(lines), fill=None), used.astype(np.float32)
        room = Workspace()

        def transform(span: slice) -> None:
            cosines = fft.dct(lines.values[span, columns], norm="ortho")[:, : bands * LANES]
            if extra := bands * LANES - cosines.shape[1]:
                cosines = np.pad(cosines, [(0, 0), (0, extra)])
            cosines[:, kept:] = cosines[~used[span]] = 0
            weights[:, span] = cosines.reshape(-1, bands, LANES).swapaxes(0, 1)

        def solve(band: int) -> None:
            work, prior = room.take("solver", 3, len(lines), fill=None), self._prior(rows)
            _solve(
                weights[band],
                self._seen_power[band : band + 1],
                counted,
                *prior,
                work,
                self._tolerance,
            )

        thread_map(transform, lines.spans())
        thread_map(solve, range(bands))
        return _Strip(columns, blend, rows, weights)

    def _prior(self, rows: Array) -> tuple[Array, Array, Array, Array, Array]:
        state = lane_array(self._lines.height + len(self._line_taps))
        return rows, self._starts, self._line_taps, self._terms, state

    def predict(self, chosen: Array) -> Array:
        """Return the field along the chosen lines, blurred and whitened as they are."""
        predicted = np.zeros((np.count_nonzero(chosen), self._lines.width), np.float32)
        for strip in self._strips:

            def at_lines(band: int, strip: _Strip = strip) -> Array:
                field = lane_array(len(chosen), fill=None)
                _covary(strip.weights[band], *self._prior(strip.rows), field)
                return np.asarray(field[chosen] * self._seen_power[band])

            cosines = np.hstack(thread_map(at_lines, range(len(strip.weights))))
            field = fft.idct(cosines, n=len(strip.blend), norm="ortho")
            predicted[:, strip.columns] += field * strip.blend
        return predicted

    def layers(self) -> list[Field]:
        """Return the deblurred field, strip by strip."""
        variance, persistence = self._terms.T
        frames_alike = np.minimum((1 + persistence) / (1 - persistence), self._lines.frames)
        lines_alike = (
            self._line_taps.sum() * len(self._lines) / self._lines.frames / self._lines.height
        )
        strongest = self._seen_power.max() * variance @ np.maximum(frames_alike * lines_alike, 1)
        dtype = np.int8 if strongest < _STRONGEST_IN_8_BITS else np.int16
        kept, fields = len(self._power), []
        for strip in self._strips:
            waves = cosine_matrix(len(strip.blend))[:kept] * strip.blend
            field = Field.of(
                (self._starts, strip.rows, self._packed(strip, dtype)),
                height=self._lines.height,
                left=int(strip.columns.start),
                waves=waves * (self._power * self._gain)[:, None],
                taps=self._cross_taps,
                variance=variance,
                persistence=persistence,
            )
            fields.append(field)
        return fields

    def _packed(self, strip: _Strip, dtype: type[np.signedinteger[Any]]) -> Packed:
        def pack(span: slice) -> Packed:
            weights = strip.weights[:, span].swapaxes(0, 1).reshape(span.stop - span.start, -1)
            return Packed.of(weights[:, : len(self._power)], dtype)

        return Packed.joined(thread_map(pack, self._lines.spans()))


def _trimmed(taps: Array) -> Array:
    margin = min(np.flatnonzero(np.abs(t) > 1e-4 * taps.max())[0] for t in (taps, taps[::-1]))
    return taps[margin : len(taps) - margin].astype(np.float32)


@bare_kernel
def _solve(
    weights: Array,
    powers: Array,
    counted: Array,
    rows: Array,
    starts: Array,
    taps: Array,
    terms: Array,
    state: Array,
    work: Array,
    tolerance: float,
) -> None:
    """Replace `weights` by `(K + I)⁻¹ weights`, by conjugate gradients."""
    solution, power = lanes(weights), lanes(powers)[0]
    residual, direction, product = lanes(work[0]), lanes(work[1]), lanes(work[2])
    size = everywhere(0)
    for line in range(len(rows)):
        residual[line] = direction[line] = solution[line]
        size += solution[line] * solution[line]
        solution[line] = 0
    enough = tolerance**2 * size
    for _ in range(_MOST_STEPS):
        if not any_positive(size - enough):
            break
        _covary(work[1], rows, starts, taps, terms, state, work[2])
        curvature = everywhere(0)
        for line in range(len(rows)):
            product[line] = direction[line] + counted[line] * power * product[line]
            curvature += direction[line] * product[line]
        step, previous, size = size / larger(curvature, 1e-30), size, everywhere(0)
        for line in range(len(rows)):
            solution[line] += step * direction[line]
            residual[line] -= step * product[line]
            size += residual[line] * residual[line]
        turn = size / larger(previous, 1e-30)
        for line in range(len(rows)):
            direction[line] = residual[line] + turn * direction[line]


@bare_kernel
def _covary(
    weights: Array, rows: Array, starts: Array, taps: Array, terms: Array, states: Array, out: Array
) -> None:
    """Set `out` to `K weights` at the lines, for cosines of unit power."""
    weight, state, total = lanes(weights), lanes(states), lanes(out)
    frames, reach = len(starts) - 1, len(taps) // 2
    for line in range(len(rows)):
        total[line] = 0
    for sweep in range(2 * len(terms)):
        variance, persistence, backward = terms[sweep // 2, 0], terms[sweep // 2, 1], sweep % 2
        # The state's decay is kept apart as one factor, and applied only when that grows tiny.
        decayed = 0.0
        for step in range(frames):
            frame = frames - 1 - step if backward else step
            decayed *= persistence
            if decayed < 1e-6:
                for row in range(len(states)):
                    state[row] = state[row] * decayed + 1e-20  # spares the processor denormals
                decayed = 1.0
            gain = np.float32(variance / decayed)
            # Going forward a frame's own lines are added before it is read, and going back after.
            for phase in range(2):
                for line in range(starts[frame], starts[frame + 1]):
                    top = rows[line]
                    if phase == backward:
                        state[top + reach] += weight[line] * gain
                        continue
                    # Taps are a covariance, and so the same on both sides.
                    near = taps[reach] * state[top + reach]
                    for tap in range(reach):
                        near += taps[tap] * (state[top + tap] + state[top + 2 * reach - tap])
                    total[line] += near * decayed
