"""OME-TIFF, whose header may spread one image over many files."""

import math
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError, warn
from nora.core.wording import listed
from nora.io.access.reading import OpenChoice, reading
from nora.io.formats.tiff.page_order import arrange_pages, reconcile_axes, time_axis, whole_frames
from nora.io.formats.tiff.pages import PageSource, TiffPages, index_tiff, index_tiffs, page_starts
from nora.io.recording import Metadata, Recording, Sizes, check_sizes
from nora.io.text import read_text
from nora.io.units import length_um, rate_hz


def is_ome(file: TiffPages) -> bool:
    return file.description.rstrip().endswith("OME>")


def open_image(file: TiffPages, dataset: str | None) -> "OmeImage":
    """Return the image with this number or name, or the only one."""
    return choose_image(read_images(file), dataset, file.path)


def read_images(file: TiffPages) -> "list[OmeImage]":
    """Return every image in the header that a file holds or points to."""
    with reading(file.path, "an OME-TIFF file"):
        root, own_uuid = _read_header(file)
        images: list[OmeImage] = []
        images += [OmeImage(file, node, own_uuid, images) for node in root.iterfind("{*}Image")]
        return images


def choose_image(images: "Sequence[OmeImage]", dataset: str | None, name: Path) -> "OmeImage":
    chosen = [at for at, image in enumerate(images) if dataset in (None, str(at), image.name)]
    chosen = [at for at in chosen if str(at) == dataset] or chosen
    if len(chosen) == 1:
        return images[chosen[0]]
    names = listed(f"{at} ({image.name})" for at, image in enumerate(images))
    message = f"{name} holds {len(images)} images; choose --dataset from {names}."
    raise OpenChoice(message, "dataset", chosen) if chosen else NoraError(message)


class OmeImage:
    """One image of the OME header that a file holds or points to.

    Attributes:
        claim: The lengths that the header gives to t, z and c, from the slowest to the fastest.
        paths: The files that the header names for this image, whether or not they exist.
        siblings: All the images in the header, this one among them.
    """

    def __init__(
        self, file: TiffPages, node: Element, own_uuid: str | None, siblings: "list[OmeImage]"
    ) -> None:
        self._file, self._own_uuid, self.siblings = file, own_uuid, siblings
        self.name = node.get("Name", "")
        self._pixels = node.findall("{*}Pixels")[0]
        order = self._pixels.get("DimensionOrder", "XYCZT")[:1:-1]
        self.claim = {axis.lower(): int(self._pixels.get(f"Size{axis}", 1)) for axis in order}
        self._runs = [(self._path(run), run) for run in self._pixels.iterfind("{*}TiffData")]
        self.paths = list(dict.fromkeys(path for path, _ in self._runs)) or [file.path]

    def is_one_series(self, paths: Sequence[Path]) -> bool:
        """Whether these files hold frames of one plane and one channel."""
        given = set(paths)
        runs = [run for path, run in self._runs if path in given]
        places = {(run.get("FirstZ", "0"), run.get("FirstC", "0")) for run in runs}
        runs_along_time = self._pixels.get("DimensionOrder", "")[2:3] == "T" or (
            self._pixels.get("SizeZ") == self._pixels.get("SizeC") == "1"
        )
        single_pages = all(run.get("PlaneCount", "1") == "1" for run in runs)
        return len(places) == 1 and (runs_along_time or single_pages)

    def recording(self, *, is_volume: bool = False) -> Recording:
        """Open the image. A lone stack's slices are frames, unless it `is_volume`."""
        pixels, claim, name = self._pixels, self.claim, self._file.path
        with reading(name, "an OME-TIFF file"):
            check_sizes(Sizes(claim["t"], claim["z"], claim["c"], *self._file.shape), name)
            present = [path for path in self.paths if path.is_file()] or [name]
            files = [self._file] if present == [name] else index_tiffs(present)
            index = self._index(files, claim, is_volume)
            names = [channel.get("Name", "") for channel in pixels.iterfind("{*}Channel")]
            are_named = all(names) and len(names) == index.shape[2]
            return Recording(
                "OME-TIFF", PageSource(files, index), self.metadata(), names if are_named else ()
            )

    def _index(self, files: Sequence[TiffPages], claim: dict[str, int], is_volume: bool) -> Array:
        name, pages = self._file.path, int(page_starts(files)[-1])
        is_alone = len(self.paths) == 1 and len(self.siblings) == 1
        if files[0].samples > 1 and is_alone:
            return arrange_pages(pages, {"t": 1, "c": claim["c"]}, name)
        if is_alone and (pages != math.prod(claim.values()) or not self._runs):
            return arrange_pages(
                pages, reconcile_axes(claim, pages, name, is_cut=files[0].is_cut), name
            )

        starts = page_starts(files)
        spans = {file.path: range(starts[at], starts[at + 1]) for at, file in enumerate(files)}
        index = np.full(math.prod(claim.values()), -1)
        for path, run in self._runs:
            place = [int(run.get(f"First{axis.upper()}", 0)) for axis in claim]
            first = int(np.ravel_multi_index(place, tuple(claim.values())))
            count = int(run.get("PlaneCount", 1 if "IFD" in run.attrib else len(index)))
            numbers = spans.get(path, range(0))[int(run.get("IFD", 0)) :][:count]
            numbers = numbers[: len(index) - first]
            index[first : first + len(numbers)] = numbers
        index = index.reshape(list(claim.values())).transpose([list(claim).index(a) for a in "tzc"])
        time = "t" if is_volume else time_axis(claim)
        return _drop_incomplete(index.swapaxes(0, "tzc".index(time)), name)

    def metadata(self) -> Metadata:
        pixels = self._pixels
        rate = rate_hz(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
        timed = [
            plane
            for plane in pixels.iterfind("{*}Plane[@DeltaT]")
            if plane.get("TheZ") == plane.get("TheC") == "0"
        ]
        if rate is None and len(timed) > 1:
            period = np.median(np.diff([float(plane.attrib["DeltaT"]) for plane in timed]))
            rate = rate_hz(period, timed[0].get("DeltaTUnit", "s"))
        size = length_um(pixels.get("PhysicalSizeX"), pixels.get("PhysicalSizeXUnit", "um"))
        step = length_um(pixels.get("PhysicalSizeZ"), pixels.get("PhysicalSizeZUnit", "um"))
        return Metadata(rate, size, z_step_um=step)

    def positions(self) -> Array:
        """Return the stage's `(x, y, z)` at each plane of the first volume, NaN where not given."""
        found = {
            int(plane.get("TheZ", 0)): [float(plane.get(f"Position{a}", "nan")) for a in "XYZ"]
            for plane in self._pixels.iterfind("{*}Plane")
            if plane.get("TheT", "0") == "0"
        }
        return np.array([found[depth] for depth in sorted(found)] or [[np.nan] * 3])

    def _path(self, run: Element) -> Path:
        """Return the file that holds a run of pages. A file knows itself by UUID, if renamed."""
        link = run.find("{*}UUID")
        if link is None or "FileName" not in link.attrib:
            return self._file.path
        named = _beside(self._file.path, link.attrib["FileName"])
        is_renamed = link.text == self._own_uuid and not named.is_file()
        return self._file.path if is_renamed else named


def _read_header(file: TiffPages) -> tuple[Element, str | None]:
    root = ElementTree.fromstring(file.description)
    pointer = root.find("{*}BinaryOnly")
    if pointer is None:
        return root, root.get("UUID")
    holder = _beside(file.path, pointer.attrib["MetadataFile"])
    if not holder.is_file():
        raise OpenChoice(
            f"{file.path} keeps its header in {holder.name}, which is missing; "
            "copy that too, or read every page as a frame with --axes tyx.",
            "axes",
            ["tyx"],
        )
    is_tiff = holder.suffix.lower().startswith(".tif")
    text = index_tiff(holder).description if is_tiff else read_text(holder)
    return ElementTree.fromstring(text), root.get("UUID")


def _beside(path: Path, name: str) -> Path:
    return path.with_name(PureWindowsPath(name).name)


def _drop_incomplete(index: Array, name: Path) -> Array:
    """Drop the planes and channels that have no page, and the last frames if they lack some."""
    claimed = index.shape
    index = index[:, (index >= 0).any(axis=(0, 2))][:, :, (index >= 0).any(axis=(0, 1))]
    index = whole_frames(index, name)
    if index.shape != claimed:
        warn(
            f"The header of {name} claims {claimed} frames, planes and channels, but the pages "
            f"bear out {index.shape}; trusting the pages."
        )
    return index
