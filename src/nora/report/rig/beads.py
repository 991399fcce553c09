"""The picture of a calibration: which beads were used, and how well Gaussians fit them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from nora.acquisition.beads import Psf
from nora.core.arrays import Array
from nora.core.blur import FWHM_PER_SIGMA

_USED, _LEFT_OUT, _FIT = "#2a9df4", "#f4a22a", "#d1352b"


def draw_beads(psfs: dict[str, Psf]) -> Figure:
    """Draw one row of panels for each named image."""
    panels = 4 if any(psf.axial_planes for psf in psfs.values()) else 3
    figure = Figure(figsize=(3.8 * panels, 3.8 * len(psfs)), layout="constrained")
    grid = figure.subplots(len(psfs), panels, squeeze=False)
    for axes, (name, psf) in zip(grid, psfs.items(), strict=True):
        _draw_image(axes[0], name, psf)
        _draw_section(axes[1], "Slow axis", "pixels", psf.slow_px, *_section(psf, slow=True))
        _draw_section(axes[2], "Fast axis", "pixels", psf.fast_px, *_section(psf, slow=False))
        axes[2].sharex(axes[1])
        if psf.axial_planes:
            _draw_section(axes[3], "Depth", "planes", psf.axial_planes, *_depth_section(psf))
        elif panels == 4:
            axes[3].set_axis_off()
    return figure


def _draw_image(axes: Axes, name: str, psf: Psf) -> None:
    axes.imshow(np.sqrt(psf.image - psf.image.min()), cmap="gray")
    for bead, reason in [(bead, "") for bead in psf.beads] + psf.left_out:
        spot, colour = bead.spot, _LEFT_OUT if reason else _USED
        size = 2.5 * spot.fast_px + 2, 2.5 * spot.slow_px + 2
        axes.add_patch(Ellipse((spot.column, spot.row), *size, fill=False, color=colour, lw=0.8))
    axes.set_title(
        f"{name}: {len(psf.beads)} used (blue), {len(psf.left_out)} left out", fontsize=10
    )
    axes.set(xlabel="column (fast axis)", ylabel="row (slow axis)")


def _section(psf: Psf, *, slow: bool) -> tuple[Array, Array]:
    """Return every bead's sums across the other axis, against the distance from its centre."""
    distances, heights = [], []
    for bead in psf.beads:
        spot, across = bead.spot, int(slow)
        along = bead.rows[:, 0] - spot.row if slow else bead.columns[0] - spot.column
        width = spot.slow_px if slow else spot.fast_px
        # Weighting by the fit keeps the background's noise out of the sums.
        shape = spot.shape(bead.rows, bead.columns)
        weights = shape / np.maximum(shape.max(axis=across, keepdims=True), 1e-300)
        light = ((bead.values - spot.background) * weights).sum(axis=across) / spot.peak
        fitted = np.maximum((shape * weights).sum(axis=across), 1e-300)
        distances.append(along)
        heights.append(light / fitted * _gaussian(along, width))
    return np.concatenate(distances), np.concatenate(heights)


def _depth_section(psf: Psf) -> tuple[Array, Array]:
    fitted = [(bead.profile, bead.focus) for bead in psf.beads if bead.focus]
    return (
        np.concatenate([np.arange(len(profile)) - focus.plane for profile, focus in fitted]),
        np.concatenate([(profile - focus.background) / focus.peak for profile, focus in fitted]),
    )


def _draw_section(
    axes: Axes, title: str, unit: str, width: float, distances: Array, heights: Array
) -> None:
    smooth = np.linspace(distances.min(), distances.max(), 400)
    axes.plot(distances, heights, ".", color=_USED, markersize=4, alpha=0.7, label="beads")
    axes.plot(smooth, _gaussian(smooth, width), color=_FIT, linewidth=1.2, label="fit")
    axes.set_title(f"{title}: FWHM {width:.2f} {unit}", fontsize=10)
    axes.set(xlabel=f"{unit} from the centre", ylabel="brightness over the peak", ylim=(-0.2, 1.25))
    axes.legend(frameon=False)


def _gaussian(distances: Array, width: float) -> Array:
    return np.asarray(np.exp(-0.5 * (distances * FWHM_PER_SIGMA / width) ** 2))
