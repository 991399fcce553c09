"""Mean and standard-deviation images, with scale bars and cell outlines."""

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from scipy import ndimage

from nora.core.arrays import Array
from nora.evaluation.comparison import RECONSTRUCTION
from nora.evaluation.scoring import TRUTH
from nora.io.profiles import Profiles
from nora.report.clip import GAMMA
from nora.report.material import Material
from nora.report.style import WIDTH_IN
from nora.report.tables import plain_number

_OUTLINE_LEVEL = 0.2
_HALO = [patheffects.withStroke(linewidth=2, foreground="black")]


def draw_images(material: Material) -> Figure:
    """Draw a row for each kind of image, and a column for the reconstruction and the truth."""
    movies = [material.movies[name] for name in (RECONSTRUCTION, TRUTH) if name in material.movies]
    height, width = material.best.mean.shape
    panel_in = float(np.clip(WIDTH_IN / 2 * height / width, 0.8, 4.6)) + 0.3
    figure = Figure((WIDTH_IN, panel_in * len(movies)))
    panels = iter(figure.subplots(len(movies), 2, squeeze=False).flat)
    edges = _edges(material.cells)
    mean_limits = _limits(material.best.mean)
    for shown in movies:
        show_image(axes := next(panels), shown.mean, mean_limits, material.pixel_size_um)
        axes.set_title(f"{shown.label}: mean")
        axes.add_collection(LineCollection(edges, colors="#ffd23f", linewidths=0.6, alpha=0.9))
        _number_cells(axes, material)
    # A recording's deviation is mostly noise, and needs a scale of its own.
    own_scales = material.evaluation is None or material.evaluation.reference.noisy
    for shown in movies:
        limits = _limits((shown if own_scales else material.best).deviation)
        show_image(axes := next(panels), shown.deviation, limits, material.pixel_size_um, "magma")
        low, high = map(plain_number, limits)
        axes.set_title(f"{shown.label}: standard deviation, {low} to {high}")
    return figure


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


def _limits(image: Array) -> tuple[float, float]:
    low, high = (float(end) for end in np.quantile(image, [0.002, 0.998]))
    return low, high if high > low else low + max(1.0, abs(low))


def _edges(cells: Profiles) -> list[Array]:
    """Return the segments, as `(2, 2)` points in (x, y), along the border of every cell."""
    segments: list[Array] = []
    for cell in range(len(cells)):
        rows, columns = _body(cells, cell)
        corner = np.array([columns.min(), rows.min()]) - 1
        mask = np.zeros((np.ptp(rows) + 3, np.ptp(columns) + 3), bool)
        mask[rows - corner[1], columns - corner[0]] = True
        mask = ndimage.binary_fill_holes(mask)
        for axis, ends in enumerate(([[-0.5, 0.5], [0.5, 0.5]], [[0.5, -0.5], [0.5, 0.5]])):
            places = np.argwhere(np.diff(mask, axis=axis))[:, ::-1] + corner
            segments += list(places[:, None] + np.array(ends))
    return segments


def _body(cells: Profiles, cell: int) -> tuple[Array, Array]:
    weights = cells.weights[[cell]]
    strong = weights.indices[weights.data >= _OUTLINE_LEVEL * weights.data.max()]
    rows, columns = np.divmod(strong, cells.shape[1])
    return rows, columns


def _number_cells(axes: Axes, material: Material) -> None:
    for cell in material.plotted:
        rows, columns = _body(material.cells, cell)
        axes.annotate(
            str(material.cells.ids[cell]),
            (float(columns.mean()), float(rows.min())),
            (0, 3),
            textcoords="offset points",
            color="#ffd23f",
            ha="center",
            path_effects=_HALO,
        ).set_in_layout(False)
