"""Laying a z-stack on a scan: its place, turn, zoom and blur, and the plane that the scan shows."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.errors import NoraError
from nora.core.stack import ZStack
from nora.preprocess.depth.planes import high_pass_px
from nora.preprocess.warping import Detail, Pose, Warp, fit_warp, search_pose
from nora.preprocess.warping.detail import REORIENTATIONS, detail_scale_px
from nora.preprocess.warping.pose import CERTAIN

_REACH_UM = 25.0  # licking moves the brain by up to 20 µm
_SPACING_UM = 1.0  # of the registered planes: half of the sharpest focus's standard deviation
_SEARCH_STEP_UM = 3.0  # planes that are closer look alike
_TURN_DEG = 6.0
# Around the zoom that the pixel sizes or the shapes suggest, and failing that, as far as this.
_NEAR_ZOOM, _FAR_ZOOM = 1.04, 2.3
_LEAST_COVER = 0.5  # of the scan's pixels
# Planes are denoised by a local quadratic in depth with these Gaussian weights, which keeps the
# curvature of a cell's profile, and by a Gaussian in the plane, in pixels.
_DENOISING_UM, _DENOISING_PX = 2.0, 0.6
# What an oblong focus may add along the axis to a stack from an ordinary one, as Gaussians' widths.
_AXIAL_BLURS_UM = 0.0, 1.5, 2.5
# In fourteenths of a soma: the coarsest detail from which a local gain is taken, and its reach.
_GAIN_BAND, _GAIN_REACH = 8.0, 4.0
_GAIN_PRIOR = 2.0  # the field's gain counts as much as this many places of typical contrast


def register_stack(stack: ZStack, image: Array, seen: Array, pixel_size_um: float | None) -> ZStack:
    """Return the planes around the one that matches a mean `image`, on that image's pixels.

    Raises a `NoraError` if the stack shows another field.
    """
    scale = _scale_px(pixel_size_um)
    target, planes = Detail.of(image, scale, seen), _evenly_bright(stack.planes)
    pose = _find_pose(target, replace(stack, planes=planes), pixel_size_um)
    depths = (np.arange(len(planes)) - pose.source) * stack.step_um
    near = np.abs(depths) <= _REACH_UM + _SEARCH_STEP_UM + 2 * _DENOISING_UM
    planes, depths = planes[near], depths[near]
    if pose.zoom < 0.8:  # finer pixels are averaged, and not merely picked from
        planes = ndimage.gaussian_filter(planes, (0, 0.4 / pose.zoom, 0.4 / pose.zoom))
    places = np.linspace(depths[0], depths[-1], round(np.ptp(depths) / _SPACING_UM) + 1)
    spacing = float(places[1] - places[0])
    planes = np.tensordot(_local_quadratic(depths, places), planes, 1)
    home = int(np.abs(places).argmin())
    warp = pose.warp(image.shape, planes.shape[1:])
    for _ in range(2):
        warp = fit_warp(target, Detail.of(planes[home], scale / pose.zoom), warp)[0]
        home = _best_plane(target, planes, warp, home, round(_SEARCH_STEP_UM / spacing))
    if (cover := warp.inside.mean()) < _LEAST_COVER:
        raise NoraError(
            f"The stack covers only {cover:.0%} of the scanned field; give one of the whole field."
        )
    planes = np.array([warp.apply(plane) for plane in planes])
    planes = ndimage.gaussian_filter(planes, (0, _DENOISING_PX, _DENOISING_PX))
    return ZStack(planes, spacing, pixel_size_um, home, warp.inside)


def with_focus_of(stack: ZStack, image: Array, seen: Array, blur: Blur) -> ZStack:
    """Blur a registered stack as a mean `image` of its home plane is, if its focus was sharper."""
    lateral, planes, home = Blur(blur.kernel / blur.kernel.sum()), stack.planes, stack.home or 0
    if lateral.is_identity:
        return stack
    target = Detail.of(image, _scale_px(stack.pixel_size_um), seen & stack.seen)
    offsets = (np.arange(len(planes))[:, None] - np.arange(len(planes))) * stack.step_um

    def blurred(choice: tuple[Blur, float], chosen: slice) -> Array:
        weights = np.exp(-0.5 * (offsets[chosen] / (choice[1] + 1e-6)) ** 2).astype(np.float32)
        return choice[0].apply(np.tensordot(weights / weights.sum(axis=1)[:, None], planes, 1))

    choices = product((Blur(), lateral), _AXIAL_BLURS_UM)
    best = max(choices, key=lambda each: _match(target, blurred(each, slice(home, home + 1))[0]))
    return replace(stack, planes=blurred(best, slice(None)))


def centred_on(stack: ZStack, depth_um: float) -> ZStack:
    """Return a registered stack whose depth counts from the plane nearest to `depth_um`."""
    home = int(
        np.clip((stack.home or 0) + round(depth_um / stack.step_um), 0, len(stack.planes) - 1)
    )
    reach = round(_REACH_UM / stack.step_um)
    first = max(home - reach, 0)
    return replace(stack, planes=stack.planes[first : home + reach + 1], home=home - first)


def shifted_onto(stack: ZStack, image: Array, seen: Array) -> ZStack | None:
    """Warp a registered stack onto another mean image of its scan. None if no plane matches."""
    assert stack.seen is not None
    scale = _scale_px(stack.pixel_size_um)
    target, every = Detail.of(image, scale, seen), round(_SEARCH_STEP_UM / stack.step_um)
    details = [Detail.of(plane, scale, stack.seen) for plane in stack.planes[::every]]
    pose = search_pose(target, details, most_turn_deg=0, zooms=(1, 1))
    if pose.significance < CERTAIN:
        return None
    warp = pose.warp(image.shape, image.shape)
    best = _best_plane(target, stack.planes, warp, pose.source * every, every // 2 + 1)
    warp = fit_warp(target, Detail.of(stack.planes[best], scale, stack.seen), warp)[0]
    planes = np.array([warp.apply(plane) for plane in stack.planes])
    return replace(stack, planes=planes, seen=warp.inside & (warp.apply(1.0 * stack.seen, 0) > 0))


def change_with_depth(stack: ZStack, shown: Array, image: Array, seen: Array) -> Array:
    """Return each plane less the home plane, in the units of a mean `image` of the scan.

    `shown` is that image as the stack has it. A cell may have been brighter in the stack than it is
    in the scan, so the gain between the two is a local regression, shrunk toward the field's.
    """
    scale, weights = _scale_px(stack.pixel_size_um), (seen & stack.seen).astype(np.float32)

    def smooth(values: Array, scales: float) -> Array:
        sigma = scales * scale
        total, count = ndimage.gaussian_filter([weights * values, weights], (0, sigma, sigma))
        return np.asarray(total / (count + 1e-6))

    image = smooth(image, _DENOISING_PX / scale)
    ours, theirs = (smooth(each, 1) - smooth(each, _GAIN_BAND) for each in (image, shown))
    products, powers = (smooth(theirs * each, _GAIN_REACH) for each in (ours, theirs))
    # Each place has one vote, so that a few very active cells cannot set the field's gain.
    votes = weights / (powers + powers.mean())
    gain = max(float(np.sum(votes * products) / np.sum(votes * powers)), 0.0)
    prior = _GAIN_PRIOR * powers.mean()
    local = np.clip((products + prior * gain) / (powers + prior), gain / 3, 3 * gain)
    return np.asarray((stack.planes - stack.planes[stack.home]) * local * stack.seen, np.float32)


def _scale_px(pixel_size_um: float | None) -> float:
    return detail_scale_px(high_pass_px(pixel_size_um))


def _evenly_bright(planes: Array) -> Array:
    """Scale the planes alike, since power, bleaching and neuropil change during a stack."""
    light = planes - min(float(np.quantile(planes[len(planes) // 2], 0.001)), 0)
    # The median change from plane to plane ignores the cells that come into focus.
    smooth = ndimage.uniform_filter(light, (1, 5, 5))[:, ::2, ::2]
    steps = np.diff(np.log(np.maximum(smooth, 0.01 * light.mean())), axis=0)
    levels = np.exp(np.cumsum(np.r_[0, np.median(steps, axis=(1, 2))]))
    even = light / levels[:, None, None].astype(np.float32)
    return np.asarray(even / even.mean(), np.float32)


def _find_pose(target: Detail, stack: ZStack, pixel_size_um: float | None) -> Pose:
    zoom = target.shape[1] / stack.planes.shape[2]
    if pixel_size_um and stack.pixel_size_um:
        zoom = stack.pixel_size_um / pixel_size_um
    count = min(max(round(_SEARCH_STEP_UM / stack.step_um), 1), len(stack.planes))
    groups = np.array_split(np.arange(len(stack.planes)), len(stack.planes) // count)
    details = [Detail.of(stack.planes[at].mean(axis=0), target.scale_px / zoom) for at in groups]

    def search(sources: list[Detail], spread: float) -> Pose:
        zooms = zoom / spread, zoom * spread
        return search_pose(target, sources, most_turn_deg=_TURN_DEG, zooms=zooms)

    for spread in (_NEAR_ZOOM, _FAR_ZOOM):
        # A zoom that is several steps off still matches in the middle, so an end is not trusted.
        pose = search(details, spread)
        is_at_end = spread == _NEAR_ZOOM and not np.isclose(pose.zoom, zoom)
        if pose.significance >= CERTAIN and not is_at_end:
            return replace(pose, source=int(np.median(groups[pose.source])))
    for name, change in REORIENTATIONS.items():
        if (
            search([each.reoriented(change) for each in details], _NEAR_ZOOM).significance
            >= CERTAIN
        ):
            raise NoraError(
                f"The stack matches the scan only if it is {name}; save it as the scan lies."
            )
    raise NoraError(
        "No plane of the stack matches the scan; give a stack of the same field and channel, "
        "which reaches above and below the scanned plane."
    )


def _local_quadratic(depths: Array, places: Array) -> Array:
    """Return the `(places, depths)` weights of a local regression."""
    width = max(_DENOISING_UM, 0.6 * float(depths[1] - depths[0]))
    distances = (depths - places[:, None]) / width
    roots = np.exp(-0.25 * distances**2)
    design = roots[..., None] * distances[..., None] ** np.arange(3)
    return np.asarray(np.linalg.pinv(design)[:, 0] * roots, np.float32)


def _match(target: Detail, image: Array) -> float:
    values = Detail.of(image, target.scale_px).values[target.known]
    return float(values @ target.values[target.known] / (np.linalg.norm(values) + 1e-20))


def _best_plane(target: Detail, planes: Array, warp: Warp, near: int, reach: int) -> int:
    target = replace(target, known=target.known & warp.inside)
    choices = range(max(near - reach, 0), min(near + reach + 1, len(planes)))
    return max(choices, key=lambda plane: _match(target, warp.apply(planes[plane], 1)))
