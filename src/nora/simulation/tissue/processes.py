"""Dendrites and axons, as random walks."""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.simulation.tissue.geometry import (
    FINE_DEPTH_UM,
    STEP_UM,
    VOXEL_UM,
    Block,
    Occupancy,
    Points,
    box_index,
    is_fine,
    random_headings,
    wander,
)
from nora.simulation.tissue.somata import RADIUS_UM

_POINTS_PER_STEP = 4
_FREE_SHARE = 0.85

_BASAL_TRUNKS = 5
_BASAL_TWIGS = 14
_DENDRITE_BRIGHTNESS = 0.2
_DENDRITE_FADING_UM = 150.0
_TRUNK_AREA_UM2 = 1.2
_TWIG_AREA_UM2 = 0.5
_APICAL_AREA_UM2 = 2.0
_APICAL_STRANDS = 6

_AXON_UM_PER_UM3 = 1.0
_AXON_STEPS = 20
_ARBOR_UM = 18.0
_NEUROPIL_BRIGHTNESS = 0.38
_PACKING_BOX = (2, 2, 2)
_PACKING_SPREAD = (0.55, 0.55, 0.7)


def grow_basal_dendrites(
    block: Block, centres: Array, source: Array, occupancy: Occupancy, rng: np.random.Generator
) -> Points:
    """Return a tree for each centre: trunks that leave the soma, and twigs that leave those."""
    owner = np.repeat(np.arange(len(centres)), _BASAL_TRUNKS)
    heading = random_headings(len(owner), rng, vertical=0.5)
    trunks = wander(centres[owner] + 0.9 * RADIUS_UM * heading, heading, 14, 0.3, 0.2, rng)
    parent = rng.integers(_BASAL_TRUNKS, size=(len(centres), _BASAL_TWIGS))
    parent = (parent + _BASAL_TRUNKS * np.arange(len(centres))[:, None]).ravel()
    fork = trunks[rng.integers(4, len(trunks), size=len(parent)), parent]
    outwards = heading[parent] + 0.8 * random_headings(len(parent), rng, vertical=0.5)
    twigs = wander(fork, outwards, 28, 0.35, 0.15, rng)
    parts = []
    for nodes, whose, area in (
        (trunks, owner, _TRUNK_AREA_UM2),
        (twigs, owner[parent], _TWIG_AREA_UM2),
    ):
        distance_um = np.linalg.norm(nodes[1:] - centres[whose].astype(np.float32), axis=2)
        per_um = area * _DENDRITE_BRIGHTNESS * np.exp(-distance_um / _DENDRITE_FADING_UM)
        parts.append(_along(block, nodes, source[whose], per_um, occupancy))
    return Points.join(parts)


def grow_apical_dendrites(
    block: Block, roots: Array, source: Array, occupancy: Occupancy, rng: np.random.Generator
) -> tuple[Points, Array]:
    """Return thick trunks that rise from `roots`, and the node of each nearest to the focus."""
    upwards = np.tile([0.0, 0.0, -1.0], (len(roots), 1))
    nodes = wander(roots, upwards, int(block.thickness_um / STEP_UM) + 4, 0.12, 0.4, rng)
    area_um2 = _APICAL_AREA_UM2 * rng.lognormal(-0.08, 0.4, len(roots))
    radius_um = 0.8 * np.sqrt(area_um2 / np.pi)
    strands = []
    for angle in np.linspace(0, 2 * np.pi, _APICAL_STRANDS, endpoint=False):
        strand = nodes + np.outer(radius_um, [np.sin(angle), np.cos(angle), 0]).astype(np.float32)
        strands.append(_along(block, strand, source, area_um2 / _APICAL_STRANDS, occupancy))
    nearest = np.abs(nodes[:, :, 2]).argmin(axis=0)
    return Points.join(strands), nodes[nearest, np.arange(len(roots))]


def grow_axons(
    block: Block, centres: Array, source: Array, occupancy: Occupancy, rng: np.random.Generator
) -> Points:
    """Return an arbor around each centre. Together they fill the space that is free."""
    count = round(_AXON_UM_PER_UM3 * block.volume_um3 / (_AXON_STEPS * STEP_UM))
    owner = rng.integers(len(centres), size=count)
    starts = centres[owner] + rng.normal(0, _ARBOR_UM, (count, 3))
    nodes = wander(starts, random_headings(count, rng), _AXON_STEPS, 0.5, 0.05, rng)
    per_um = _NEUROPIL_BRIGHTNESS / _AXON_UM_PER_UM3 * rng.gamma(11, 1 / 11, count)
    return _along(block, nodes, source[owner], per_um, occupancy, wrap=True)


def pack_neuropil(axons: Points, mean_expression: float, occupancy: Occupancy) -> None:
    """Thicken axons where they are few and thin them where they crowd, in place.

    Real processes cannot overlap and leave no gaps, so they vary far less in density than
    independent walks do.
    """
    fine = np.flatnonzero(is_fine(axons.position))
    free = occupancy.free_share(*_PACKING_BOX)
    box_um = [size * count for size, count in zip(VOXEL_UM, _PACKING_BOX, strict=True)]
    box = box_index(axons.position.take(fine, axis=0), box_um, free.shape)
    found = np.bincount(box, axons.amount[fine], free.size).reshape(free.shape).astype(np.float32)
    full = _NEUROPIL_BRIGHTNESS * mean_expression * float(np.prod(box_um))
    wanted = ndimage.gaussian_filter(free * full, _PACKING_SPREAD, truncate=3)
    found = ndimage.gaussian_filter(found, _PACKING_SPREAD, truncate=3)
    slack = 0.05 * full
    axons.amount[fine] *= ((wanted + slack) / (found + slack)).ravel()[box]


def _along(
    block: Block,
    nodes: Array,
    source: Array,
    per_um: Array,
    occupancy: Occupancy,
    *,
    wrap: bool = False,
) -> Points:
    """Return points along paths: several a step near the focus, and one a step elsewhere.

    With `wrap`, a path that leaves the block comes back in on the other side.
    """
    shape = len(nodes) - 1, nodes.shape[1]
    step = np.diff(nodes, axis=0).reshape(-1, 3)
    middle = nodes[:-1].reshape(-1, 3) + step / 2
    if wrap:
        sides = np.array([block.width_um, block.width_um, block.thickness_um], np.float32)
        middle -= sides * np.floor(middle / sides + np.array([0, 0, 0.5], np.float32))
    amount = np.broadcast_to((per_um * STEP_UM).astype(np.float32), shape).ravel()
    steps = Points(middle, np.broadcast_to(source.astype(np.int32), shape).ravel(), amount)
    near = np.abs(middle[:, 2]) < FINE_DEPTH_UM + STEP_UM / 2
    far = steps.where(~near & block.contains(middle))
    parts = [Points(far.position, far.source, far.amount * _FREE_SHARE)]
    close, step = steps.where(near), step[near]
    for place in ((np.arange(_POINTS_PER_STEP) + 0.5) / _POINTS_PER_STEP - 0.5).tolist():
        position = close.position + place * step
        kept = block.contains(position) & (occupancy.is_free(position) | ~is_fine(position))
        parts.append(Points(position, close.source, close.amount / _POINTS_PER_STEP).where(kept))
    return Points.join(parts)
