"""The side-by-side clip: a stretch of each movie as small images, within a budget of bytes."""

import base64
import io
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from PIL import Image

from nora.core.arrays import Array
from nora.core.scan import Scan
from nora.core.views import shrink
from nora.evaluation.comparison import CONVENTIONAL, RECONSTRUCTION
from nora.evaluation.scoring import TRUTH
from nora.report.material import Material

_MOST_FRAMES = 240
_LONGEST_SIDE = 512
_JPEG_QUALITY = 88
GAMMA = 0.7  # lifts dim cells


@dataclass(frozen=True)
class Clip:
    """`images[frame][panel]` are data URIs, for frames from `first_frame` on."""

    labels: list[str]
    images: list[list[str]]
    first_frame: int


def data_uri(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode('ascii')}"


def grey_limits(material: Material) -> tuple[float, float]:
    """Return the values drawn as black and white, the same for every movie."""
    best = material.best
    low = float(np.quantile(best.mean, 0.002))
    high = float(np.quantile(best.mean + 2 * best.deviation, 0.998))
    return low - 0.05 * (high - low), high if high > low else low + max(1.0, abs(low))


def to_grey(image: Array, limits: tuple[float, float]) -> Array:
    """Map values to 8 bits. NaN is black."""
    scaled = np.clip((np.nan_to_num(image, nan=limits[0]) - limits[0]) / np.ptp(limits), 0, 1)
    return np.asarray(np.rint(255 * scaled**GAMMA), np.uint8)


def make_clip(material: Material, budget_bytes: int) -> Clip:
    """Return the busiest frames, cut short if they would pass the budget."""
    frames, limits = material.busiest(_MOST_FRAMES), grey_limits(material)
    _, height, width = material.subject.movie.shape
    factor = min(-(-max(height, width) // _LONGEST_SIDE), height, width)
    names = [name for name in (RECONSTRUCTION, TRUTH, CONVENTIONAL) if name in material.movies]
    panels: dict[str, Iterator[str]] = {}
    if (scan := material.subject.scan) is not None:
        drawn = scanned_frames(scan, frames, material.bin_frames, factor)
        panels["Scanned lines"] = (_encode(to_grey(image, limits), "png") for image in drawn)
    for name in names:
        window = material.movies[name].movie.window(frames.start, frames.stop)
        panels[material.movies[name].label] = (
            _encode(to_grey(shrink(image, factor), limits), "jpeg") for image in window
        )
    images: list[list[str]] = []
    size = 0
    for row in zip(*panels.values(), strict=True):
        size += sum(map(len, row))
        if images and size > budget_bytes:
            break
        images.append(list(row))
    return Clip(list(panels), images, frames.start)


def scanned_frames(scan: Scan, frames: range, bin_frames: int, factor: int) -> Iterator[Array]:
    """Yield images with the lines where they were scanned and NaN elsewhere, shrunk by `factor`.

    A bin of frames shows the lines of its first.
    """
    height, width = scan.height // factor, scan.width // factor
    columns = np.arange(width) * factor
    tilt = scan.tilt_offsets()[:, columns]
    for frame in frames:
        first = frame * bin_frames
        rows = np.clip(np.rint(scan.rows[first, :, None] + tilt) // factor, 0, height - 1)
        image = np.full((height, width), np.nan, np.float32)
        lines = scan.lines[first][:, columns] / scan.blur.kernel.sum()
        image[rows.astype(np.intp), np.arange(width)] = lines
        yield image


def _encode(grey: Array, kind: str) -> str:
    buffer, image = io.BytesIO(), Image.fromarray(grey)
    image.thumbnail((2 * _LONGEST_SIDE, 2 * _LONGEST_SIDE))  # for a long, thin field
    image.save(buffer, kind, quality=_JPEG_QUALITY)
    return data_uri(buffer.getvalue(), kind)
