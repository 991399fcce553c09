"""Which stored axis is time, plane, channel, row and column."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.io.access.reading import OpenChoice
from nora.io.recording import Request, Sizes

AXES = "tzcyx"
LEGEND = "t time, z plane, c channel, y row, x column"
# Stands for an axis of length 1 that has no name.
_SPARE = "_"
_WORDS = {
    **{letter: letter for letter in AXES},
    **dict.fromkeys(["time", "frame", "frames"], "t"),
    **dict.fromkeys(["plane", "planes", "depth"], "z"),
    **dict.fromkeys(["channel", "channels"], "c"),
    **dict.fromkeys(["row", "rows", "height"], "y"),
    **dict.fromkeys(["column", "columns", "width"], "x"),
}


class Sliceable(Protocol):
    """An array that reads only what is sliced."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, key: Any) -> Any: ...


class ArraySource:
    """The `Source` over an array with one letter in `axes` for each of its axes."""

    def __init__(self, array: Sliceable, axes: str) -> None:
        self._array, self._axes = array, axes
        lengths = dict(zip(axes, array.shape, strict=True))
        self.sizes = Sizes(*(int(lengths.get(axis, 1)) for axis in AXES))
        self.dtype = array.dtype.newbyteorder("=")

    def read(self, start: int, stop: int, plane: int, channel: int) -> Array:
        picks = {"t": slice(start, stop), "z": plane, "c": channel, _SPARE: 0}
        block = np.asarray(self._array[tuple(picks.get(axis, slice(None)) for axis in self._axes)])
        kept = [axis for axis in self._axes if axis in "tyx"]
        if "t" not in kept:
            block, kept = block[None], ["t", *kept]
        return block.transpose([kept.index(axis) for axis in "tyx"])


def labelled_axes(labels: Iterable[object] | None, count: int) -> str | None:
    """Return the letters for a file's own names of its axes, if they all make sense."""
    axes = "".join(_WORDS.get(str(label).lower(), "?") for label in labels or ())
    if len(axes) != count or not are_valid(axes):
        return None
    return axes if "t" in axes else axes.replace("z", "t")


def are_valid(axes: str) -> bool:
    return set("yx") <= set(axes) <= set(AXES) and len(set(axes)) == len(axes)


def resolve_axes(
    name: str, shape: tuple[int, ...], request: Request, *, labelled: str | None, usual: str
) -> str:
    """Return a letter for each axis: the user's, the file's, or the format's `usual` three.

    The usual order is refused where the shape suggests that time is at the other end.
    """
    long = [length for length in shape if length != 1]
    if request.axes is not None:
        axes = request.axes.lower()
        if not are_valid(axes) or len(axes) not in (len(shape), len(long)):
            raise NoraError(
                f"--axes {request.axes} does not fit {name}, of shape {shape}; give one letter "
                f"for each axis, y and x among them and none twice ({LEGEND})."
            )
    elif labelled is not None:
        axes = labelled
    elif len(shape) == 2 or (len(shape) > 3 and len(long) == 2):
        axes = usual.replace("t", "")
    elif len(shape) == 3 or len(long) == 3:
        axes = usual
        _check_time_axis(name, shape, shape if len(shape) == 3 else tuple(long), usual, request)
    else:
        raise unlabelled_axes(name, shape, likely_axes(shape if len(shape) < 6 else long, usual))
    if len(axes) == len(shape):
        return axes
    letters = iter(axes)
    return "".join(_SPARE if length == 1 else next(letters) for length in shape)


def likely_axes(shape: Sequence[int], usual: str) -> list[str]:
    """Return orders that fit a shape: the frame is where it is squarest, and time is long."""
    if not 2 < len(shape) <= len(AXES):
        return []
    pairs = range(len(shape) - 1)
    at = max(
        reversed(pairs) if usual[0] == "t" else pairs,
        key=lambda at: min(shape[at : at + 2]) ** 2 / max(*shape[at : at + 2], 1),
    )
    return orders_around_frame([*shape[:at], *shape[at + 2 :]], at)


def orders_around_frame(others: Sequence[int], at: int) -> list[str]:
    """Return the ways to name the `others`, with `yx` at place `at` and the longest time first."""
    orders = ["".join(order) for order in itertools.permutations("tcz", len(others))]
    timed = sorted(
        (order for order in orders if "t" in order),
        key=lambda order: (-others[order.index("t")], others[order.find("c")] > 4 and "c" in order),
    )
    return [f"{order[:at]}yx{order[at:]}" for order in timed]


def unlabelled_axes(name: object, shape: Sequence[int], orders: Sequence[str]) -> NoraError:
    """Return the error for four or more axes without names."""
    if not orders:
        return NoraError(
            f"{name} has shape {tuple(shape)}, which fits no movie; save five axes at most."
        )
    return OpenChoice(
        f"{name} has shape {tuple(shape)} and does not say which axis is which; "
        f"give --axes, such as --axes {orders[0]} ({LEGEND}).",
        "axes",
        orders,
    )


def _check_time_axis(
    name: str, shape: tuple[int, ...], lengths: tuple[int, ...], usual: str, request: Request
) -> None:
    # Lines are far from square, and their schedule shows up a wrong order.
    if request.holds_lines or min(lengths) < 1:
        return
    time, middle, far = lengths if usual[0] == "t" else lengths[::-1]
    as_usual, otherwise = _elongation(middle, far), _elongation(time, middle)
    # Frames are seldom under 10 pixels on a side, or over three times as long as they are wide.
    other_frame_is_likely = min(time, middle) >= 10 and otherwise <= 3
    if other_frame_is_likely and otherwise < as_usual and (as_usual > 2 or otherwise == 1):
        raise OpenChoice(
            f"{name} has shape {shape} and does not say which axis is time; give --axes yxt "
            f"for {lengths[2]} frames of {lengths[0]} rows by {lengths[1]} columns, or "
            f"--axes tyx for {lengths[0]} frames of {lengths[1]} by {lengths[2]}.",
            "axes",
            ["yxt", "tyx"] if usual[0] == "t" else ["tyx", "yxt"],
        )


def _elongation(one: int, other: int) -> float:
    return max(one, other) / min(one, other)
