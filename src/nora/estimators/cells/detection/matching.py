"""How given cells lie on a scan of another day, whether they are of its field, and which remain."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.estimators.cells.footprint import Footprint
from nora.preprocess.warping import Detail, Pose, Warp, fit_warp, search_pose
from nora.preprocess.warping.detail import REORIENTATIONS, detail_scale_px
from nora.preprocess.warping.pose import CERTAIN, MOST_TURN_DEG, ZOOMS

# Images of a small field have too little detail for a certain pose, but may correlate this well.
_PLAIN_MATCH = 0.6
# Masks are matched at a coarser scale, at which a filled outline resembles a soma with a nucleus.
_MASK_SCALES = 1.5
MASK_REACH_PX = 6
"""How far from their own place masks are sought first."""
# Significances of masks near their place: what the right ones reach, what chance does not, and by
# how much another pose must be better.
_PLAUSIBLE, _CLEAR, _BETTER = 3.0, 4.5, 1.5
_PLAUSIBLE_EACH = 0.7  # a few faint masks reach only this times the root of their number
# A cell is gone if it stood out by this many standard deviations of the reference's detail, now has
# under these shares of that contrast and of the typical match, and is no more active than this.
_STOOD_OUT, _CONTRAST_LEFT, _MATCH_LEFT, _ACTIVE = 0.6, 0.4, 0.8, 0.8
_MARGIN = 0.2  # of a diameter, around a cell, which holds its edge


@dataclass(frozen=True)
class FieldImages:
    """What a scan shows of its field.

    Attributes:
        mean, activity: The mean image without blur, and the correlation image.
        seen: The pixels that lines crossed.
    """

    mean: Array
    activity: Array
    seen: Array
    diameter_px: float

    def detail(self, image: Array, scales: float = 1.0, *, is_own: bool = False) -> Detail:
        scale = scales * detail_scale_px(self.diameter_px)
        return Detail.of(image, scale, self.seen if is_own else None)

    def cells(self) -> Detail:
        """Return the detail in which a cell stands out, whether it is bright or active."""
        mean, activity = (
            self.detail(each, _MASK_SCALES, is_own=True) for each in (self.mean, self.activity)
        )
        return replace(mean, values=(mean.values + activity.values) / 2**0.5)


@dataclass(frozen=True)
class Match:
    """The outcome of a search.

    Attributes:
        warp: What lays the given image on the scan, or None if it should stay where it is.
        is_found: Whether it shows the scan's field.
        reorientation: The words for what would make it match, if anything would.
    """

    warp: Warp | None = None
    is_found: bool = True
    reorientation: str | None = None


def match_reference(field: FieldImages, reference: Array) -> Match:
    """Find the warp that lays the image on which cells were drawn on the scan."""
    target, source = field.detail(field.mean, is_own=True), field.detail(reference)
    pose = _search(target, source)
    if pose.significance >= CERTAIN:
        return Match(fit_warp(target, source, pose.warp(target.shape, source.shape))[0])
    others = {name: _search(target, source.reoriented(to)) for name, to in REORIENTATIONS.items()}
    name = max(others, key=lambda name: others[name].significance)
    if others[name].significance >= CERTAIN:
        return Match(None, False, name)
    start = search_pose(target, [source], most_turn_deg=0, zooms=(1, 1))
    warp, match = fit_warp(target, source, start.warp(target.shape, source.shape), bends=False)
    return Match(warp) if match >= _PLAIN_MATCH and warp.inside.mean() > 0.7 else Match(None, False)


def match_masks(field: FieldImages, masks: list[Footprint], *, may_move: bool) -> Match:
    """Test a drawing of the masks against the scan's bright and active places."""
    target, source = field.cells(), field.detail(draw(masks, field.mean.shape), _MASK_SCALES)

    def near(source: Detail) -> float:
        return search_pose(
            target, [source], most_turn_deg=0, zooms=(1, 1), most_shift_px=MASK_REACH_PX
        ).significance

    own = near(source)
    if may_move and (pose := _search(target, source)).significance >= max(CERTAIN, own + _BETTER):
        return Match(fit_warp(target, source, pose.warp(target.shape, source.shape))[0])
    others = {name: near(source.reoriented(to)) for name, to in REORIENTATIONS.items()}
    name = max(others, key=others.__getitem__)
    if others[name] >= max(_CLEAR, own + _BETTER):
        return Match(None, False, name)
    return Match(None, own >= min(_PLAUSIBLE, _PLAUSIBLE_EACH * len(masks) ** 0.5))


def draw(profiles: list[Footprint], shape: tuple[int, ...]) -> Array:
    """Return one image of all profiles, each with a peak of 1."""
    drawing = np.zeros(shape, np.float32)
    for profile in profiles:
        values = profile.values / (profile.values.max() or 1)
        drawing[profile.box] = np.maximum(drawing[profile.box], values)
    return drawing


def score_cells(
    field: FieldImages, profiles: list[Footprint], reference: Array | None
) -> tuple[Array, Array]:
    """Return each placed cell's match, and whether it is gone.

    The match is the correlation, over the cell and a margin, of the scan's mean image with the
    warped `reference`. With none, it is that of the scan's cells with the masks, and none is gone.
    """
    shape, margin = field.mean.shape, max(round(_MARGIN * field.diameter_px), 1)
    if reference is None:
        now, then = field.cells(), field.detail(draw(profiles, shape), _MASK_SCALES)
    else:
        # Evening out the contrast would raise the neuropil where a cell was to that cell's.
        scale = detail_scale_px(field.diameter_px)
        now, then = (
            Detail.of(each, scale, field.seen, even=False) for each in (field.mean, reference)
        )
    match = np.zeros(len(profiles))
    for cell, profile in enumerate(profiles):
        wide = profile.widened(margin, shape)
        window = ndimage.maximum_filter(wide.values, 2 * margin + 1)
        ours, theirs = (each.values[wide.box] for each in (now, then))
        norms = np.sum(window * ours**2) * np.sum(window * theirs**2)
        match[cell] = np.sum(window * ours * theirs) / np.sqrt(norms + 1e-20)
    if reference is None or not len(profiles):
        return match, np.zeros(len(profiles), bool)
    activity = field.detail(field.activity, _MASK_SCALES, is_own=True)
    before, after, active, seen = (
        np.array([profile.mean_of(image) for profile in profiles])
        for image in (then.values, now.values, activity.values, now.known)
    )
    has_faded = (before > _STOOD_OUT) & (after < _CONTRAST_LEFT * before) & (seen > 0.5)
    return match, has_faded & (match < _MATCH_LEFT * np.quantile(match, 0.75)) & (active < _ACTIVE)


def _search(target: Detail, source: Detail) -> Pose:
    return search_pose(target, [source], most_turn_deg=MOST_TURN_DEG, zooms=ZOOMS)
