"""Many small images as one array, since NumPy's overhead would exceed the work on each."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypeVar

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import spans, thread_map
from nora.estimators.cells.footprint import Footprint, bounds_of

Output = TypeVar("Output")

_PIXELS_PER_STACK = 100_000


@dataclass(frozen=True)
class BoxStack:
    """Boxes of about one size, each padded with zeros below and to the right to fill `shape`.

    Attributes:
        members: Their places among all the boxes.
        bounds: `(members, 4)`, as in `Footprint`.
    """

    members: Array
    bounds: Array
    shape: tuple[int, int]

    @cached_property
    def inside(self) -> Array:
        """`(members, *shape)`, which pixels are no padding."""
        down, across = self.places
        bottom, right = self.bounds[:, 1::2].T[..., None, None]
        return np.asarray((down < bottom) & (across < right))

    @property
    def places(self) -> tuple[Array, Array]:
        """The row and the column of each pixel, in shapes that broadcast."""
        top, left = self.bounds[:, ::2].T[..., None, None]
        return top + np.arange(self.shape[0])[:, None], left + np.arange(self.shape[1])

    def select(self, chosen: Array) -> "BoxStack":
        return BoxStack(self.members[chosen], self.bounds[chosen], self.shape)

    def take(self, footprints: Sequence[Footprint | None]) -> Array:
        """Return `(members, *shape)`: the members' `footprints`, cut to their boxes. None is 0."""
        images = np.zeros((len(self.members), *self.shape), np.float32)
        for member, bounds, image in zip(self.members, self.bounds.tolist(), images, strict=True):
            if footprint := footprints[member]:
                footprint.copy_to(image, *bounds)
        return images

    def whole(self, images: Array) -> list[Footprint]:
        """Undo `take`."""
        return [
            Footprint(top, left, image[: bottom - top, : right - left])
            for (top, bottom, left, right), image in zip(self.bounds.tolist(), images, strict=True)
        ]

    def trimmed(self, images: Array) -> list[Footprint]:
        """Return each image as `Footprint.trimmed` does."""
        images = np.asarray(images * self.inside, np.float32)
        lit, edges = images != 0, []
        for axis in (2, 1):
            used: Array = np.any(lit, axis=axis)
            last = np.where(used.any(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1), 1)
            edges += [used.argmax(axis=1), last]
        boxes = np.column_stack([*edges, self.bounds[:, ::2]]).tolist()
        return [
            Footprint(top + y0, left + x0, image[y0:y1, x0:x1].copy())
            for (y0, y1, x0, x1, top, left), image in zip(boxes, images, strict=True)
        ]


def in_stacks(
    function: Callable[[BoxStack], Iterable[Output]], bounds: Array, steps: tuple[int, int] = (8, 8)
) -> list[Output]:
    """Return what `function` gives for each of the boxes, whose sizes are padded to whole steps."""
    shapes = -((bounds[:, ::2] - bounds[:, 1::2]) // steps) * steps
    stacks = []
    for height, width in np.unique(shapes, axis=0).tolist():
        alike = np.flatnonzero((shapes == (height, width)).all(axis=1))
        for span in spans(len(alike), 1 + _PIXELS_PER_STACK // (height * width)):
            stacks.append(BoxStack(alike[span], bounds[alike[span]], (height, width)))
    found = thread_map(lambda one: dict(zip(one.members, function(one), strict=True)), stacks)
    outputs = {member: output for some in found for member, output in some.items()}
    return [outputs[member] for member in range(len(bounds))]


def boxes_around(
    footprints: Sequence[Footprint], margin: int, shape: tuple[int, ...] | None = None
) -> Array:
    """Return the `(footprints, 4)` bounds with a margin, as far as any field of `shape` allows."""
    bounds = bounds_of(footprints)
    bounds += margin * np.array([-1, 1, -1, 1])
    return bounds if shape is None else np.clip(bounds, 0, np.repeat(shape, 2))


def total(*factors: Array) -> Array:
    """Return the sum of the product over each image, as `(images, 1, 1)`."""
    return np.asarray(np.einsum(",".join(["kij"] * len(factors)) + "->k", *factors)[:, None, None])


def smoothed(images: Array, sigmas: Array | float) -> Array:
    """Filter each image with a Gaussian of its own sigma, taking it as zero beyond its edges."""
    _, height, width = images.shape
    distinct, which = np.unique(np.round(np.ravel(sigmas).astype(float), 1), return_inverse=True)
    matrices = np.array([_gaussian(each, max(height, width)) for each in distinct.tolist()])
    return np.asarray(matrices[which, :height, :height] @ images @ matrices[which, :width, :width])


@lru_cache(maxsize=256)
def _gaussian(sigma: float, size: int) -> Array:
    places = np.arange(max(size, 5 * sigma + 1))
    taps = np.exp(-0.5 * (places / sigma) ** 2) * (places <= 5 * sigma)
    distances = abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return np.asarray(taps[distances] / (2 * taps.sum() - 1), np.float32)
