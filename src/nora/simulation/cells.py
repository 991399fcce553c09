"""The cells that show in the image, and their ideal profiles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from nora.core.arrays import Array
from nora.core.records.truth import SourceMovie
from nora.simulation.tissue.anatomy import SOMA, Tissue
from nora.simulation.tissue.geometry import MARGIN_UM

_SOMA_REACH_UM = 14.0
_DENDRITE_REACH_UM = 4.0
_FARTHEST_UM = 18.0
_SMALLEST_UM2 = 5.0
_FAINTEST_SHARE = 0.08
_VISIBLE_UM2 = 40.0
_VISIBLE_SHARE = 0.25


@dataclass(frozen=True)
class Cells:
    """`profiles` is sparse `(cells, height * width)`, in photons at rest."""

    sources: Array
    profiles: Any
    visible: Array


def find_cells(tissue: Tissue, photons: SourceMovie, pixel_size_um: float) -> Cells:
    """Image each soma and apical dendrite alone, and keep the patch in which it matters."""
    size = photons.shape[1]
    resting = photons.render(np.ones((1, len(tissue.neuron))))[0]
    layers = [(layer, layer.footprints.tocsc()) for layer in photons.layers]
    sources, visible = [], []
    profiles = [sparse.csr_array((0, size * size), dtype=np.float32)]
    for source, position in zip(tissue.bodies, tissue.body_positions, strict=True):
        is_soma = tissue.compartment[source] == SOMA
        reach_um = _SOMA_REACH_UM if is_soma else _DENDRITE_REACH_UM
        bounds = (position[:2, None] - MARGIN_UM + [-reach_um, reach_um]) / pixel_size_um
        rows, columns = (slice(*ends) for ends in np.clip(bounds + [0, 1], 0, size).astype(int))  # noqa: RUF005
        behind = resting[rows, columns]
        if abs(position[2]) > _FARTHEST_UM or not behind.size:
            continue
        alone = np.zeros_like(behind)
        for layer, by_source in layers:
            entries = slice(*by_source.indptr[source : source + 2])
            shape = layer.row_weights.shape[1], layer.column_weights.shape[1]
            y, x = np.unravel_index(by_source.indices[entries], shape)
            lit = layer.row_weights[rows, y] * by_source.data[entries]
            alone += np.einsum("ik,jk->ij", lit, layer.column_weights[columns, x])
        share = alone / np.maximum(behind, np.finfo(np.float32).tiny)
        patch = _ideal_patch(share)
        if patch.sum() * pixel_size_um**2 < _SMALLEST_UM2:
            continue
        y, x = np.nonzero(patch)
        pixels = (y + rows.start) * size + x + columns.start
        profiles.append(sparse.csr_array((alone[patch], pixels, [0, len(y)]), (1, size * size)))
        sources.append(source)
        visible.append(is_soma and stands_out(share[patch], pixel_size_um))
    return Cells(np.array(sources, int), sparse.vstack(profiles, "csr"), np.array(visible, bool))


def stands_out(shares: Array, pixel_size_um: float) -> bool:
    """Whether a profile, given as its pixels' shares of the image, is that of a visible soma."""
    return len(shares) * pixel_size_um**2 >= _VISIBLE_UM2 and _peak(shares) >= _VISIBLE_SHARE


def _ideal_patch(share: Array) -> Array:
    """Apply NAOMi's rule: the largest connected patch above a threshold set by the peak share."""
    peak = _peak(share)
    if peak < _FAINTEST_SHARE:
        return np.zeros(share.shape, bool)
    labels, _ = ndimage.label(share > 1 / (2 + 2 / peak), np.ones((3, 3)))
    return np.asarray(labels == 1 + np.bincount(labels.ravel())[1:].argmax())


def _peak(shares: Array) -> float:
    return float(np.sort(shares, axis=None)[-5:].mean())
