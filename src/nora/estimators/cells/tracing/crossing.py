"""The kernels that take lines across footprints.

All but `correlate` take a *bundle* of up to sixteen lines at a time, one in each lane. Those lie on
one row and have one slope, so they cross the same footprints.
"""

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel, inner_kernel
from nora.core.compute.lanes import (
    LANES,
    everywhere,
    lanes,
    larger,
    prefetch,
    smaller,
    turn_in,
    turn_out,
)
from nora.core.compute.lanes.runs import BLOCK, add_scaled, dot
from nora.core.compute.lanes.turning import ONE_AFTER_ANOTHER, transpose

# Columns of the boxes. A box has a spare row above and below, so that it can be interpolated, and
# is padded to whole blocks. `FIRST` and `COLUMNS` are those of the footprint within it.
TOP, ROWS, LEFT, BLOCKS, START, FIRST, COLUMNS, SLOT = range(8)
# Rows of a bundle's scratch space, which has one for each column of the lines.
_VALUE, _WEIGHT, _LOWER, _FURTHER = range(4)
PARTS = 4
# Columns of the runs, in which two footprints overlap: their places in `seen`, the length, the rows
# under which a line that crosses both may be filed, and the row of the coupling.
_ONE, _OTHER, LENGTH, LOWEST, HIGHEST, TARGET = range(6)


@bare_kernel
def cross(
    bundles: Array,
    frame: Array,
    row: Array,
    slope: Array,
    height: int,
    samples: Array,
    weights: Array,
    values: Array,
    boxes: Array,
    starts: Array,
    sources: Array,
    team_starts: Array,
    teams: Array,
    runs: Array,
    seen: Array,
    parts: Array,
    places: Array,
    pull: Array,
    coupling: Array,
    courses: Array,
    residual: Array,
) -> None:
    """Add to the `pull` and the `coupling`, and set the `residual` that the `courses` leave.

    Any of these that is empty is left out. The coupling is taken to be turned by `turn_couplings`.
    """
    footprint, part, total = lanes(seen), lanes(parts), seen[len(seen) - 1]
    in_samples, times, above = places[0, :LANES], places[1, :LANES], places[2]
    for index in range(len(bundles)):
        lines, count = bundles[index], 1
        for lane in range(LANES):
            in_samples[lane], times[lane] = lines[lane] * samples.shape[1], frame[lines[lane]]
            total[lane] = row[lines[lane]] - np.floor(row[lines[0]])
            count += lane > 0 and lines[lane] != lines[lane - 1]
        following = bundles[min(index + 1, len(bundles) - 1)]
        turn_in(samples, in_samples, parts[_VALUE])
        turn_in(weights, in_samples, parts[_WEIGHT])
        _place(
            np.floor(row[lines[0]]), seen[len(seen) - 1 :], slope[lines[0]], height, parts, above
        )
        filed = int(min(max(row[lines[0]], 0.0), height - 1.0))
        for entry in range(starts[filed], starts[filed + 1]):
            source, lane = np.uint32(sources[entry]), entry - starts[filed]
            if lane < 2 * LANES:
                at = following[lane // 2] * samples.shape[1]
                prefetch(weights if lane % 2 else samples, at, at + samples.shape[1])
            first, slot = boxes[source, FIRST], boxes[source, SLOT]
            _read(values, boxes[source], slope[lines[0]] == 0, parts, above, seen)
            if len(pull):
                product = everywhere(0)
                for x in range(boxes[source, COLUMNS]):
                    product += footprint[slot + x] * part[_VALUE, first + x]
                footprint[len(seen) - 1] = product
                for lane in range(count):
                    pull[source, np.uint32(times[lane])] += total[lane]
            if len(residual):
                for lane in range(LANES):
                    total[lane] = courses[source, np.uint32(times[lane])]
                amount = footprint[len(seen) - 1]
                for x in range(boxes[source, COLUMNS]):
                    part[_VALUE, first + x] -= amount * footprint[slot + x]
        if len(residual):
            turn_out(parts[_VALUE], residual, in_samples)
        if len(coupling):
            crossed = teams[team_starts[filed] : team_starts[filed + 1]]
            _couple(crossed, runs, filed, seen, times[:count], coupling)


@inner_kernel
def _place(
    whole: float, fractions: Array, slope: float, height: int, parts: Array, above: Array
) -> None:
    """At each column, find a row `above` all the lines, and their weights on the next two steps."""
    part, fraction, width = lanes(parts), lanes(fractions)[0], parts.shape[1]
    for x in range(width):
        middle = whole + slope * (x - (width - 1) / 2)
        base = min(max(np.floor(middle), 0.0), height - 1.0)
        below = smaller(larger(fraction + (middle - base), 0), height - 1.0 - base)
        above[x] = int(base)
        part[_LOWER, x] = part[_WEIGHT, x] * smaller(below, 1)
        part[_FURTHER, x] = part[_WEIGHT, x] * larger(below - 1, 0)


@inner_kernel
def _read(
    values: Array, box: Array, is_level: bool, parts: Array, above: Array, seen: Array
) -> None:
    """Put a footprint, as the lines see it, in its slot."""
    part, footprint = lanes(parts), lanes(seen)
    first, slot, span = box[FIRST], box[SLOT], box[BLOCKS] * BLOCK
    start, last = box[START] + first - box[LEFT], box[ROWS] - 1
    if is_level and 0 <= above[0] - box[TOP] < last:
        upper = values[start + (above[0] - box[TOP]) * span :]
        lower = upper[span:]
        for x in range(box[COLUMNS]):
            step = lower[x] - upper[x]
            footprint[slot + x] = (
                upper[x] * part[_WEIGHT, first + x] + step * part[_LOWER, first + x]
            )
        return
    for x in range(box[COLUMNS]):
        # The spare rows are zero, and stand for all beyond them.
        down = above[first + x] - box[TOP]
        a = values[start + min(max(down, 0), last) * span + x]
        b = values[start + min(max(down + 1, 0), last) * span + x]
        c = values[start + min(max(down + 2, 0), last) * span + x]
        near = a * part[_WEIGHT, first + x] + (b - a) * part[_LOWER, first + x]
        footprint[slot + x] = near + (c - b) * part[_FURTHER, first + x]


@inner_kernel
def _couple(
    teams: Array, runs: Array, filed: int, seen: Array, times: Array, coupling: Array
) -> None:
    footprint, square = lanes(seen), len(seen) - LANES
    target = lanes(coupling)
    for entry in range(len(teams)):
        team = runs[np.uint32(teams[entry])]
        for line in range(len(times)):
            time = np.uint32(times[line])
            at = (team[time % LANES, TARGET] * coupling.shape[1] + time // LANES) * LANES
            prefetch(coupling, at, at + 1)
        for pair in range(LANES):
            first, second, product = team[pair, _ONE], team[pair, _OTHER], everywhere(0)
            is_crossed = team[pair, LOWEST] <= filed < team[pair, HIGHEST]
            for x in range(team[pair, LENGTH] * is_crossed):
                product += footprint[first + x] * footprint[second + x]
            footprint[square + pair] = product
        transpose(seen, ONE_AFTER_ANOTHER, LANES * square, seen, ONE_AFTER_ANOTHER, LANES * square)
        for line in range(len(times)):
            time = np.uint32(times[line])
            target[team[time % LANES, TARGET], time // LANES] += footprint[square + line]


@bare_kernel
def turn_couplings(coupling: Array, starts: Array) -> None:
    """Transpose each square of sixteen frames by the rows of a team, which begin at `starts`.

    A line then adds to all of a team's couplings in one place, where it would miss the cache in
    sixteen. Doing it again undoes it.
    """
    for team in range(len(starts)):
        for frame in range(0, coupling.shape[1] * LANES, LANES):
            transpose(coupling, starts[team], frame, coupling, starts[team], frame)


@bare_kernel
def correlate(
    lines: Array,
    frame: Array,
    row: Array,
    slope: Array,
    height: int,
    width: int,
    boxes: Array,
    starts: Array,
    sources: Array,
    weighted: Array,
    courses: Array,
    sums: Array,
) -> None:
    """Add the `weighted` samples, times each source's course, to the `sums` over its box."""
    for line in lines:
        filed, is_level = int(min(max(row[line], 0.0), height - 1.0)), slope[line] == 0
        for entry in range(starts[filed], starts[filed + 1]):
            source = sources[entry]
            top, left, blocks = boxes[source, TOP], boxes[source, LEFT], boxes[source, BLOCKS]
            amount, span = courses[source, frame[line]], blocks * BLOCK
            for column in range(1 if is_level else span):
                place = row[line] + slope[line] * (left + column - (width - 1) / 2)
                place = min(max(place, 0.0), height - 1.0) - top
                if not 0 <= place < boxes[source, ROWS] - 1:
                    continue
                above = boxes[source, START] + int(place) * span + column
                lower, at = amount * (place - int(place)), line * weighted.shape[1] + left
                if is_level:
                    add_scaled(sums, above, weighted, at, amount - lower, blocks)
                    add_scaled(sums, above + span, weighted, at, lower, blocks)
                else:
                    sums[above] += (amount - lower) * weighted[line, left + column]
                    sums[above + span] += lower * weighted[line, left + column]


@bare_kernel
def overlapping(values: Array, boxes: Array, order: Array, pairs: Array) -> int:
    """Count the pairs of footprints that overlap, and list as many as `pairs` has room for.

    `order` goes from the top down.
    """
    count = 0
    for place in range(len(order)):
        a = boxes[order[place]]
        for other in range(place + 1, len(order)):
            b = boxes[order[other]]
            if b[TOP] >= a[TOP] + a[ROWS]:
                break
            if b[FIRST] >= a[FIRST] + a[COLUMNS] or a[FIRST] >= b[FIRST] + b[COLUMNS]:
                continue
            left = max(a[LEFT], b[LEFT])
            right = min(a[LEFT] + a[BLOCKS] * BLOCK, b[LEFT] + b[BLOCKS] * BLOCK)
            for row in range(b[TOP], min(a[TOP] + a[ROWS], b[TOP] + b[ROWS])):
                here = a[START] + (row - a[TOP]) * a[BLOCKS] * BLOCK + left - a[LEFT]
                there = b[START] + (row - b[TOP]) * b[BLOCKS] * BLOCK + left - b[LEFT]
                if dot(values, here, values, there, (right - left) // BLOCK) != 0:
                    if count < len(pairs):
                        pairs[count, 0], pairs[count, 1] = order[place], order[other]
                    count += 1
                    break
    return count
