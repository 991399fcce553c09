"""The size of the focus, from an image or stack of beads much smaller than it."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from nora.acquisition.gaussian_fit import Focus, Spot, fit_focus, fit_spot
from nora.core.arrays import Array
from nora.core.blur import FWHM_PER_SIGMA
from nora.core.errors import NoraError, warn

# A median needs no more beads, and an image of tissue would otherwise be fitted for a long time.
_MOST_FITS = 100
_MAD_TO_SIGMA = 1.4826
_SATURATED = "saturated"
# Beads of one size in focus should differ only by the fits' error. These coefficients of variation
# of their widths give a warning and an error.
_WARN_WIDTH_CV, _MAX_WIDTH_CV = 0.12, 0.3


@dataclass(frozen=True)
class Bead:
    """One fitted bead.

    Attributes:
        rows, columns, values: The box around it, and what was measured there in focus.
        profile: Its brightness in each plane.
        focus: The fit to `profile`, if the planes pass through its focus.
    """

    spot: Spot
    rows: Array
    columns: Array
    values: Array
    profile: Array
    focus: Focus | None


@dataclass(frozen=True)
class Psf:
    """The beads of one image. Widths are the median FWHM over `beads`.

    Attributes:
        image: The mean of the planes.
        left_out: Beads that were found but not used, each with the reason.
    """

    image: Array
    beads: list[Bead]
    left_out: list[tuple[Bead, str]]

    def median(self, attribute: str) -> float:
        """Return the median of an attribute of `Spot`."""
        return float(np.median([getattr(bead.spot, attribute) for bead in self.beads]))

    @property
    def slow_px(self) -> float:
        return self.median("slow_px")

    @property
    def fast_px(self) -> float:
        return self.median("fast_px")

    @property
    def axial_planes(self) -> float | None:
        widths = [bead.focus.width_planes for bead in self.beads if bead.focus]
        return float(np.median(widths)) if widths else None

    @property
    def scatter(self) -> float:
        """The coefficient of variation of the slow width between beads, relative to the median."""
        return float(np.std([bead.spot.slow_px for bead in self.beads]) / self.slow_px)

    @property
    def reasons(self) -> Counter[str]:
        return Counter(reason for _, reason in self.left_out)


def measure_psf(planes: Array, name: str = "the image") -> Psf:
    """Find the beads in an image, or in `(planes, height, width)`, and fit a Gaussian to each.

    Planes that pass through focus give each bead's axial width, and its other widths are fitted
    where it is sharpest. Repeated frames of one plane are averaged.
    """
    stack = planes[None] if planes.ndim == 2 else planes
    image = stack.mean(axis=0, dtype=np.float64)
    if not np.isfinite(image).all():
        raise NoraError(f"There are NaN or infinite pixels in {name}; give the raw bead image.")
    ceiling = _saturation_level(stack)
    claimed = np.zeros(image.shape, bool)
    found: list[tuple[Bead, str]] = []
    bead_strengths: list[float] = []
    clutter: list[float] = []
    for guess in _candidates(image):
        if claimed[int(guess.row), int(guess.column)]:
            continue
        if len(found) + len(clutter) >= _MOST_FITS:
            break
        claimed[guess.surroundings(image.shape)] = True
        bead = _fit_bead(stack, image, guess)
        saturated = ceiling is not None and _is_saturated(bead, stack, ceiling)
        if any(_distance(other.spot, bead.spot) < 0.5 for other, _ in found):
            continue
        if saturated or _is_significant(bead):
            bead_strengths.append(guess.peak)
            claimed[bead.rows, bead.columns] |= bead.spot.shape(bead.rows, bead.columns) > 0.01
            found.append((bead, _SATURATED if saturated else ""))
        else:
            clutter.append(guess.peak)
    # Among many peaks of noise or tissue, a few look like beads by chance.
    if found and sum(clutter > np.median(bead_strengths) / 2) > 2 * len(found):
        found = []
    psf = _reject_unreliable(image, found)
    _check_quality(psf, name)
    return psf


def _candidates(image: Array) -> list[Spot]:
    """Return blobs found by a difference of Gaussians at each octave, the strongest first.

    A blob must reach five times the noise, and a twentieth of the strongest one's response.
    """
    if min(image.shape) < 5 or not np.ptp(image):
        return []
    # A bead lights more than one pixel; a hot pixel or a stray photon does not.
    four_neighbours = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]], bool)
    cleaned = np.minimum(
        image, ndimage.maximum_filter(image, footprint=four_neighbours, mode="mirror")
    )
    peaks = []
    sigma, fine = 0.7, ndimage.gaussian_filter(cleaned, 0.7)
    while sigma <= min(max(image.shape) / 7, 45):
        coarse = ndimage.gaussian_filter(cleaned, 2 * sigma)
        response = fine - coarse
        # A bead that fills the image inflates the noise, so the best peak is always tried.
        noise = _MAD_TO_SIGMA * np.median(np.abs(response - np.median(response)))
        strong = response >= min(5 * noise, response.max())
        tops = strong & (response == ndimage.maximum_filter(response, 3)) & (response > 0)
        places = np.argwhere(tops)[np.argsort(-response[tops])[: 4 * _MOST_FITS]]
        width = sigma * FWHM_PER_SIGMA
        peaks += [Spot(row, col, width, width, peak=response[row, col]) for row, col in places]
        sigma, fine = 2 * sigma, coarse
    peaks.sort(key=lambda spot: -spot.peak)
    return [spot for spot in peaks if spot.peak > 0.05 * peaks[0].peak]


def _fit_bead(stack: Array, image: Array, guess: Spot) -> Bead:
    """Fit the mean image, measure the axial profile there, and refit in the sharpest planes."""
    spot = guess
    for _ in range(3):  # the box follows the widths
        rows, columns = spot.surroundings(image.shape)
        spot = fit_spot(rows, columns, image[rows, columns], spot)
    rows, columns = spot.surroundings(image.shape)
    box = stack[:, rows, columns].astype(np.float64)
    shape = spot.shape(rows, columns)
    # The profile is the bead's centre less the background at the box's rim. The eighth power
    # narrows the weights to the centre, where defocus dims the bead most.
    core = (shape / max(shape.max(), 1e-300)) ** 8 + 1e-300
    rim = shape <= np.quantile(shape, 0.3)
    profile = np.tensordot(box, core / core.sum()) - box[:, rim].mean(axis=1)
    bead = Bead(spot, rows, columns, box.mean(axis=0), profile, fit_focus(profile))
    if len(stack) == 1:
        return bead
    sharp = stack[_sharp_planes(bead)[:, None, None], rows, columns].mean(axis=0, dtype=np.float64)
    return replace(bead, spot=fit_spot(rows, columns, sharp, spot), values=sharp)


def _sharp_planes(bead: Bead) -> Array:
    """Return the planes within 0.15 FWHM of the focus, where the bead keeps 94% of its peak.

    Without an axial fit, return those whose smoothed brightness is within a third of the highest.
    """
    if bead.focus is None:
        smooth = ndimage.uniform_filter1d(bead.profile, max(len(bead.profile) // 4, 1))
        return np.flatnonzero(smooth >= smooth.max() - abs(smooth.max()) / 3)
    distance = np.abs(np.arange(len(bead.profile)) - bead.focus.plane)
    return np.flatnonzero(distance <= max(0.15 * bead.focus.width_planes, distance.min()))


def _is_significant(bead: Bead) -> bool:
    """Whether the Gaussian's peak is six times the residual's noise, and it spans five pixels."""
    spot = bead.spot
    model = spot.brightness(bead.rows, bead.columns)
    noise = max(float(np.std(bead.values - model)), 1e-3 * spot.peak)
    light = model - spot.background
    lit = (light > min(3 * noise, spot.peak / 2)) & (bead.values - spot.background > light / 3)
    return bool(light.max() > 6 * noise and lit.sum() >= 5)


def _saturation_level(stack: Array) -> float | None:
    """Return the highest value, if it recurs or is the top of a digitiser's range."""
    top = float(stack.max())
    digitiser = top >= 255 and np.log2(top + 1).is_integer()
    return top if digitiser or np.count_nonzero(stack == top) >= 3 else None


def _is_saturated(bead: Bead, stack: Array, ceiling: float) -> bool:
    """Whether the bead has a flat top at the ceiling, or flanks that point above it."""
    planes = stack[_sharp_planes(bead)[:, None, None], bead.rows, bead.columns]
    clipped = (planes == ceiling).mean(axis=0) >= 0.5
    if ndimage.binary_erosion(clipped, np.ones((3, 3))).any():
        return True
    if not clipped.any() or not _is_significant(bead):
        return False
    rows, columns = bead.rows, bead.columns
    flanks = fit_spot(rows[~clipped], columns[~clipped], bead.values[~clipped], bead.spot)
    excess = flanks.brightness(rows[clipped], columns[clipped]).max() - ceiling
    return bool(excess > 0.05 * (ceiling - flanks.background))


def _distance(spot: Spot, other: Spot) -> float:
    """Return how far `other` lies from `spot`, in the widths of `spot`."""
    return float(
        np.hypot((other.row - spot.row) / spot.slow_px, (other.column - spot.column) / spot.fast_px)
    )


def _reject_unreliable(image: Array, found: list[tuple[Bead, str]]) -> Psf:
    """Reject beads that are cut by an edge, out of focus, near another, or outliers in width."""
    is_z_stack = 3 * sum(bead.focus is not None for bead, _ in found) >= len(found)
    height, width = image.shape

    def fault(bead: Bead) -> str:
        spot = bead.spot
        margin = min(spot.row, height - 1 - spot.row), min(spot.column, width - 1 - spot.column)
        # At 0.8 FWHM a Gaussian has fallen to a sixth. An edge nearer than that hides its flank.
        if margin[0] < 0.8 * spot.slow_px or margin[1] < 0.8 * spot.fast_px:
            return "at the edge"
        if is_z_stack and bead.focus is None:
            return "in focus beyond the stack"
        near = [other.spot for other, _ in found if _distance(spot, other.spot) < 2]
        neighbours = sum(other is not spot and other.peak > 0.2 * spot.peak for other in near)
        return "too near another" if neighbours else ""

    judged = [(bead, reason or fault(bead)) for bead, reason in found]
    widths = np.array([(bead.spot.slow_px, bead.spot.fast_px) for bead, why in judged if not why])
    if len(widths) >= 3:
        median = np.median(widths, axis=0)
        # Four robust standard deviations, but at least 20%, since a few beads can agree by chance.
        allowed = np.maximum(
            4 * _MAD_TO_SIGMA * np.median(np.abs(widths - median), 0), 0.2 * median
        )
        for place, (bead, reason) in enumerate(judged):
            if (
                not reason
                and (abs((bead.spot.slow_px, bead.spot.fast_px) - median) > allowed).any()
            ):
                judged[place] = (bead, "of an odd size")
    return Psf(
        image, [bead for bead, why in judged if not why], [pair for pair in judged if pair[1]]
    )


def _check_quality(psf: Psf, name: str) -> None:
    saturated = psf.reasons[_SATURATED]
    # The beads that escape saturation are the dim ones, which are often out of focus.
    if saturated and saturated >= len(psf.beads):
        raise NoraError(
            f"The beads in {name} are saturated ({saturated} of "
            f"{len(psf.beads) + len(psf.left_out)}), so they look too wide; lower the laser power "
            "or the detector's gain, and record them again."
        )
    if not psf.beads:
        reasons = ", ".join(f"{count} {reason}" for reason, count in psf.reasons.items())
        raise NoraError(
            f"Found no beads in {name}{f' that can be used ({reasons})' if reasons else ''}; give "
            "an image of separate beads in focus, several pixels wide and well above the noise."
        )
    if psf.scatter > _MAX_WIDTH_CV:
        raise NoraError(
            f"The spots in {name} differ in width by {psf.scatter:.0%}, so they are no beads, or "
            "not in focus; give an image of beads of one size, well below that of the focus."
        )
    if saturated:
        warn(f"Left out {saturated} of the beads in {name} as saturated.")
    if min(psf.slow_px, psf.fast_px) < 2:
        warn(f"The beads in {name} are under 2 pixels wide, which makes the fit rough; zoom in.")
    if psf.scatter > _WARN_WIDTH_CV:
        warn(
            f"The widths of the beads in {name} scatter by {psf.scatter:.0%}; check in the plot "
            "that they are single beads in focus."
        )
