"""The paper's 9 × 9 × 9 median filter, exact and fast.

The movie is cut into cubes, and each cube's values are sorted once. For each axis, a bit set over
the sorted order marks the values that lie in each position of the window, so the AND of three
words gives a window's members among 64 consecutive ranks. A window starts from the word that held
its predecessor's median, updates its count of smaller values from the faces that entered and left,
and walks a few words to its own median.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from nora.core.arrays import Array
from nora.core.blur import reflect_indices
from nora.core.compute.kernels import kernel, thread_map
from nora.core.movie import ArrayMovie, Movie

SIZE = 9
STEP = 32  # outputs along each edge of a cube; the ranks of its 40³ inputs fit 16 bits
_REACH = SIZE // 2
_EDGE = STEP + SIZE - 1
_WORDS = _EDGE**3 // 64
_MIDDLE = SIZE**3 // 2
_DIGIT_BITS = 11
_DIGITS = 2**_DIGIT_BITS


class MedianFiltered(Movie):
    """A finite movie after the median filter, with reflecting edges as in SciPy's.

    If the `(height, width)` mask `needed` is given, pixels outside it may be left at zero.
    """

    def __init__(self, movie: Movie, needed: Array | None = None) -> None:
        super().__init__(
            movie.shape, frame_rate_hz=movie.frame_rate_hz, pixel_size_um=movie.pixel_size_um
        )
        self._movie = movie
        self._corners = [
            (top, left)
            for top, left in product(*(range(0, size, STEP) for size in movie.shape[1:]))
            if needed is None or needed[top : top + STEP, left : left + STEP].any()
        ]

    def chunks(self) -> Iterator[tuple[int, Array]]:
        for start in range(0, len(self), 2 * STEP):
            yield start, self.read(start, min(start + 2 * STEP, len(self)))

    def read(self, start: int, stop: int) -> Array:
        first, last = max(start - _REACH, 0), min(stop + _REACH, len(self))
        source = np.ascontiguousarray(self._movie.read(first, last), np.float32)
        filtered = np.zeros((stop - start, *self.shape[1:]), np.float32)

        def filter_column(corner: tuple[int, int]) -> None:
            top, left = corner
            rows, columns = _inputs(top, self.shape[1]), _inputs(left, self.shape[2])
            keys, unsorted = np.empty((2, _EDGE**3), np.uint64)
            ranks = np.empty(_EDGE**3, np.uint16)
            members = np.empty((3, STEP, _WORDS), np.uint64)
            medians = np.empty((STEP, STEP, STEP), np.uint32)
            for at in range(0, len(filtered), STEP):
                # Frames beyond those that were read only reach outputs that are cut off.
                times = np.clip(_inputs(start + at, len(self)), first, last - 1) - first
                _fill_keys(source.view(np.uint32), times, rows, columns, unsorted)
                _sort_keys(unsorted, keys)
                _index_cube(keys, ranks, members)
                target = filtered[at : at + STEP, top : top + STEP, left : left + STEP]
                frames, height, width = target.shape
                _find_medians(keys, ranks, members, frames, height, medians)
                target[:] = medians.view(np.float32)[:frames, :height, :width]

        thread_map(filter_column, self._corners)
        return filtered


def read_both(movie: Movie, start: int, stop: int) -> tuple[Array, Array]:
    """Return some frames before and after the filter, reading the movie only once."""
    first = max(start - _REACH, 0)
    source = movie.read(first, min(stop + _REACH, len(movie)))
    wanted = start - first, stop - first
    return source[slice(*wanted)], MedianFiltered(ArrayMovie(source)).read(*wanted)


def _inputs(first_output: int, size: int) -> Array:
    return reflect_indices(np.arange(_EDGE) + first_output - _REACH, size)


def _emit_bit_count(context: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _, builder, __, words: builder.ctpop(words[0])


_count_bits: Any = intrinsic(_emit_bit_count)


@kernel
def _fill_keys(bits: Array, times: Array, rows: Array, columns: Array, keys: Array) -> None:
    """A key is a float's bits, recoded to sort as integers, above its place in the cube."""
    for t in range(_EDGE):
        for y in range(_EDGE):
            line = bits[times[t], rows[y]]
            for x in range(_EDGE):
                value = np.int64(line[np.uint64(columns[x])])
                value ^= 0xFFFFFFFF if value >> 31 else 0x80000000
                keys[(t * _EDGE + y) * _EDGE + x] = value << 24 | t << 16 | y << 8 | x


@kernel
def _sort_keys(source: Array, target: Array) -> None:
    """Radix-sort by value into `target`, using `source` as workspace."""
    starts = np.empty((3, _DIGITS), np.uint16)
    for place in range(3):
        for digit in range(_DIGITS):
            starts[place, digit] = 0
    for key in source:
        for place in range(3):
            starts[place, key >> np.uint64(24 + _DIGIT_BITS * place) & np.uint64(_DIGITS - 1)] += 1
    for place in range(3):
        next_free, shift, total = starts[place], np.uint64(24 + _DIGIT_BITS * place), 0
        for digit in range(_DIGITS):
            next_free[digit], total = total, total + next_free[digit]
        for key in source:
            bucket = key >> shift & np.uint64(_DIGITS - 1)
            target[next_free[bucket]] = key
            next_free[bucket] += 1
        source, target = target, source


@kernel
def _index_cube(keys: Array, ranks: Array, members: Array) -> None:
    """Give each place its word in the sorted order, and each window position its members."""
    slabs = np.empty((3, _EDGE), np.uint64)
    for word in range(_WORDS):
        for axis in range(3):
            for position in range(_EDGE):
                slabs[axis, position] = 0
        for bit in range(64):
            key = np.int64(keys[word * 64 + bit])
            t, y, x = key >> 16 & 255, key >> 8 & 255, key & 255
            ranks[(t * _EDGE + y) * _EDGE + x] = word
            flag = np.uint64(1) << np.uint64(bit)
            slabs[0, t] |= flag
            slabs[1, y] |= flag
            slabs[2, x] |= flag
        for axis in range(3):
            window = np.uint64(0)
            for position in range(SIZE - 1):
                window ^= slabs[axis, position]
            for position in range(STEP):
                window ^= slabs[axis, position + SIZE - 1]
                members[axis, position, word] = window
                window ^= slabs[axis, position]


@kernel
def _count_face(ranks: Array, t: int, y: int, words: Array, counts: Array) -> None:
    """For a row of windows, count the values of frame `t` that sort before each one's word."""
    for x in range(STEP):
        counts[x] = 0
    for row in range(y, y + SIZE):
        first = (t * _EDGE + row) * _EDGE
        line = ranks[first : first + _EDGE]
        for x in range(len(counts)):
            count = counts[x]
            for column in range(SIZE):
                count = np.uint16(count + (line[x + column] < words[x]))
            counts[x] = count


@kernel
def _find_medians(
    keys: Array, ranks: Array, members: Array, frames: int, height: int, medians: Array
) -> None:
    words = np.empty(STEP, np.uint16)
    below = np.empty(STEP, np.int64)
    face = np.empty(STEP, np.uint16)
    for x in range(STEP):
        words[x] = _WORDS // 2
    for y in range(height):
        for x in range(STEP):
            below[x] = 0
        for entering in range(frames + SIZE - 1):
            _count_face(ranks, entering, y, words, face)
            for x in range(STEP):
                below[x] += face[x]
            t = entering - (SIZE - 1)
            if t < 0:
                continue
            in_time, in_rows = members[0, t], members[1, y]
            for x in range(STEP):
                in_columns = members[2, x]
                word, count = np.uint64(words[x]), below[x]
                while count > _MIDDLE:
                    word -= np.uint64(1)
                    count -= _count_bits(in_time[word] & in_rows[word] & in_columns[word])
                inside = in_time[word] & in_rows[word] & in_columns[word]
                while count + _count_bits(inside) <= _MIDDLE:
                    count += _count_bits(inside)
                    word += np.uint64(1)
                    inside = in_time[word] & in_rows[word] & in_columns[word]
                words[x], below[x] = word, count
                for _ in range(_MIDDLE - count):
                    inside &= inside - np.uint64(1)
                bit = _count_bits(~inside & (inside - np.uint64(1)))
                value = np.int64(keys[np.int64(word) * 64 + bit]) >> 24
                medians[t, y, x] = value ^ (0x80000000 if value >> 31 else 0xFFFFFFFF)
            _count_face(ranks, t, y, words, face)
            for x in range(STEP):
                below[x] -= face[x]
