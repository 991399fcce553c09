"""Mean and standard-deviation images, with scale bars and cell outlines."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from nora.core.arrays import Array
from nora.evaluation.comparison import RECONSTRUCTION
from nora.evaluation.scoring import TRUTH
from nora.io.cells.outlines import Body, bodies
from nora.report.clip import GAMMA
from nora.report.material import Material
from nora.report.style import NARROW_IN, WIDTH_IN, new_figure
from nora.report.tables import plain_number

OUTLINE = "#ffd23f"
_HALO = [patheffects.withStroke(linewidth=2, foreground="black")]


def draw_images(material: Material, *, narrow: bool = False) -> Figure:
    """Draw the mean images of the reconstruction and the truth, then their deviations."""
    movies = [material.movies[name] for name in (RECONSTRUCTION, TRUTH) if name in material.movies]
    figure, panels = image_panels(material.best.mean.shape, 2 * len(movies), narrow)
    cells = material.cells
    regions = list(bodies(cells.weights.tocsr(), cells.shape[1], np.arange(len(cells))))
    mean_limits = image_limits(material.best.mean)
    for shown in movies:
        show_image(axes := next(panels), shown.mean, mean_limits, material.pixel_size_um)
        axes.set_title(f"{shown.label}: mean")
        outline(axes, regions)
        for cell in material.plotted:
            number(axes, regions[cell], cells.ids[cell])
    # A recording's deviation is mostly noise, and needs a scale of its own.
    own_scales = material.evaluation is None or material.evaluation.reference.noisy
    for shown in movies:
        limits = image_limits((shown if own_scales else material.best).deviation)
        show_image(axes := next(panels), shown.deviation, limits, material.pixel_size_um, "magma")
        low, high = map(plain_number, limits)
        name = "SD" if narrow else "standard deviation"
        axes.set_title(f"{shown.label}: {name}, {low} to {high}")
    return figure


def image_panels(shape: tuple[int, ...], count: int, narrow: bool) -> tuple[Figure, Iterator[Axes]]:
    """Return a figure with room for an even number of images, two abreast unless it is narrow."""
    columns, width_in = (1, NARROW_IN) if narrow else (2, WIDTH_IN / 2)
    panel_in = float(np.clip(width_in * shape[0] / shape[1], 0.8, 4.6)) + 0.3
    figure = new_figure(panel_in * count / columns, narrow)
    return figure, iter(figure.subplots(count // columns, columns, squeeze=False).flat)


def show_image(
    axes: Axes,
    image: Array,
    limits: tuple[float, float],
    pixel_size_um: float | None,
    colours: str = "gray",
) -> None:
    """Draw an image with a scale bar, in micrometres if the pixel size is known."""
    axes.imshow(image, cmap=colours, norm=PowerNorm(GAMMA, *limits, clip=True))
    axes.set_axis_off()
    height, width = image.shape
    quarter = width * (pixel_size_um or 1) / 4
    decade = 10 ** np.floor(np.log10(quarter))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= quarter * 1.0001)
    right, level = 0.96 * width - 0.5, 0.95 * height - 0.5
    left = right - length / (pixel_size_um or 1)
    axes.plot([left, right], [level, level], color="white", linewidth=3, solid_capstyle="butt")
    axes.annotate(
        f"{length:g} {'µm' if pixel_size_um else 'px'}",
        ((left + right) / 2, level),
        (0, 4),
        textcoords="offset points",
        color="white",
        ha="center",
        path_effects=_HALO,
    )


def image_limits(image: Array) -> tuple[float, float]:
    low, high = (float(end) for end in np.quantile(image, [0.002, 0.998]))
    return low, high if high > low else low + max(1.0, abs(low))


def outline(axes: Axes, regions: Iterable[Body], colour: str = OUTLINE, **style: Any) -> None:
    """Draw the border of each region on an image."""
    loops = [np.vstack([loop, loop[:1]]) - 0.5 for body in regions for loop in body.outlines()]
    if loops:
        lines = LineCollection(loops, colors=colour, **{"linewidths": 0.6, "alpha": 0.9} | style)
        axes.add_collection(lines, autolim=False)


def number(axes: Axes, body: Body, name: object) -> None:
    """Write a name above a region, or below one at the image's upper edge."""
    rows, _ = body.box
    is_high = rows.start < 0.05 * max(axes.get_ylim())
    axes.annotate(
        str(name),
        (float(body.centre[1]), rows.stop - 0.5 if is_high else rows.start - 0.5),
        (0, -2 if is_high else 1),
        textcoords="offset points",
        color=OUTLINE,
        ha="center",
        va="top" if is_high else "bottom",
        path_effects=_HALO,
    ).set_in_layout(False)
