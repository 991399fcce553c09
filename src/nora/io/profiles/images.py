"""Label images, binary masks and stacks of profiles, and telling them from pictures of tissue."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.movie import Movie
from nora.io.profiles.record import Profiles

_MASK_VALUES = 1, 255, 65_535  # how programs write true
# Labelled cells touch only along their rims, while nearly every pixel of a picture touches another
# grey level.
_MOST_TOUCHING = 0.3
_MOST_PIECES_PER_LABEL = 2  # on average; an overlapping neighbour may cut a cell in two
_SAMPLED_IMAGES = 16
_FEWEST_FRAMES = 8  # fewer images may be a few overlapping cells, so they need stronger evidence
_GRID = 8  # blocks along each side, coarse enough to average shot noise away
_AS_REFERENCE = "To align cells by it, give it as --reference."


def from_image(image: Array, name: str) -> Profiles:
    """Return the cells of a label image, or the connected parts of a binary mask."""
    if not (np.isfinite(image) & (image >= 0) & (image == np.floor(image * 1.0))).all():
        raise NoraError(
            f"{name} is no label image, which holds whole numbers: 0 for background and 1, 2, 3, "
            "... for cells. Give weights as a stack with one image for each cell, and a mean image "
            "as --reference."
        )
    labels = image.astype(np.int64)
    values = np.unique(labels[labels > 0])
    if len(values) == 1 and values[0] in _MASK_VALUES:
        parts, count = ndimage.label(labels, np.ones((3, 3)))
        labels = parts if count > 1 else labels
    elif _is_picture(labels, values):
        raise NoraError(
            f"{name} looks like a picture, such as a mean image: its {len(values):,} values are "
            f"grey levels that mark no regions. Give a label image or masks. {_AS_REFERENCE}"
        )
    return from_labels(labels)


def from_labels(labels: Array) -> Profiles:
    pixels = np.flatnonzero(labels)
    ids, owners = np.unique(labels.ravel()[pixels].astype(np.int64), return_inverse=True)
    entries = np.ones(len(pixels), np.float32), (owners, pixels)
    weights = sparse.csr_array(entries, shape=(len(ids), labels.size))
    return Profiles(weights, (labels.shape[0], labels.shape[1]), ids)


def _is_picture(labels: Array, values: Array) -> bool:
    """Whether the values are grey levels and not labels.

    Grey levels touch each other everywhere, and each lies in many pieces or in one pixel.
    """
    index = np.arange(labels.size).reshape(labels.shape)
    flat, touching, links = labels.ravel(), np.zeros(labels.size, bool), []
    neighbours = (
        (index[:, :-1], index[:, 1:]),
        (index[:-1], index[1:]),
        (index[:-1, :-1], index[1:, 1:]),
        (index[:-1, 1:], index[1:, :-1]),
    )
    for here, there in neighbours:
        both = (flat[here] > 0) & (flat[there] > 0)
        same = flat[here] == flat[there]
        touching[here[both & ~same]] = touching[there[both & ~same]] = True
        links.append([here[both & same], there[both & same]])
    labelled = np.count_nonzero(flat)
    if touching.sum() <= _MOST_TOUCHING * labelled:
        return False
    ends = np.concatenate(links, axis=1)
    graph = sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(flat.size,) * 2)
    pieces = csgraph.connected_components(graph, directed=False)[0] - (flat.size - labelled)
    numbered = values[-1] - values[0] < 2 * len(values) and pieces == len(values)
    speckled = 2 * pieces > labelled > flat.size / 2
    return bool(pieces > _MOST_PIECES_PER_LABEL * len(values) or (speckled and not numbered))


def from_stack(images: Array | Movie, name: str) -> Profiles:
    """Return a cell for each of `(cells, height, width)` masks or weights."""
    refuse_movie(images, name)
    rows = [sparse.csr_array(image.reshape(1, -1).astype(np.float32)) for image in images]
    shape = images.shape[1], images.shape[2]
    return Profiles(sparse.vstack(rows, format="csr"), shape, np.arange(len(rows)))


def refuse_movie(images: Array | Movie, name: str) -> None:
    """Refuse a movie that was given as a stack of profiles.

    Profiles lie in different places, while a movie's frames resemble each other or fill the field.
    """
    count = len(images)
    picks = np.unique(np.linspace(0, count - 1, _SAMPLED_IMAGES).astype(int))
    sample = [np.nan_to_num(np.asarray(images[int(pick)], np.float32)) for pick in picks]
    sample = [image / np.abs(image).max() for image in sample if image.any()]
    if len(sample) < 2 or all(np.isin(image, (0, 1)).all() for image in sample):
        return
    energy = np.array([_block_sums(image**2) for image in sample])
    # The participation ratio of the blocks' energy: the share of the field that an image covers.
    filled = np.median(energy.sum(axis=1) ** 2 / np.sum(energy**2, axis=1)) / energy.shape[1]
    alike = _median_cosine(np.array([image.ravel() for image in sample]))
    # Distinct cells have a cosine near 0 and cover a block or two. Noise lowers the cosine of a
    # movie's frames, so dim movies are told by their coarse energy instead.
    if count >= _FEWEST_FRAMES:
        is_movie = alike > 0.7 or (filled > 0.35 and _median_cosine(np.sqrt(energy)) > 0.6)
    else:
        is_movie = alike > 0.9 and filled > 0.35
    if is_movie:
        raise NoraError(
            f"{name} looks like a movie: its {count:,} images cover the same places, where a "
            f"stack of profiles has one cell in each. Give a label image or masks. {_AS_REFERENCE}"
        )


def _block_sums(image: Array) -> Array:
    for axis, size in enumerate(image.shape):
        image = np.add.reduceat(image, np.unique(np.arange(_GRID) * size // _GRID), axis)
    return image.ravel()


def _median_cosine(rows: Array) -> float:
    """Return the median cosine between two rows."""
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return float(np.median((unit @ unit.T)[np.triu_indices(len(unit), 1)]))
