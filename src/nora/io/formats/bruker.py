"""Bruker (Prairie View) folders: TIFFs, and an XML file that says which is which."""

import re
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from natsort import natsorted

from nora.core.errors import NoraError, warn
from nora.core.wording import listed
from nora.io.formats.page_order import whole_frames
from nora.io.formats.tiff_pages import PageSource, index_tiffs, page_starts
from nora.io.reading import positive, reading
from nora.io.recording import Metadata, Recording
from nora.io.units import rate_hz

_KIND = "a Prairie View XML file"
_FIRST_FILE = re.compile(r"(.+)_Cycle0*1_.*Ch\d+_0*1(\.ome)?\.tiff?", re.IGNORECASE)


@dataclass
class _Image:
    """One plane at one time. `pages` gives each channel's file and page."""

    time_s: float
    depth: float
    pages: dict[str, tuple[str, int]]


@dataclass
class _Listing:
    """The parts of the XML that matter here. `frames[time][plane]` is an image."""

    frames: list[list[_Image]] = field(default_factory=list)
    period_s: float | None = None
    pixel_size_um: float | None = None


def find_prairie_xml(path: Path) -> Path | None:
    """Return the XML that a folder, the first TIFF of a channel or the XML itself stands for."""
    if path.is_dir():
        found = [file for file in natsorted(path.glob("*.xml"), key=str) if _is_prairie(file)]
        if len(found) > 1:
            names = listed(file.name for file in found)
            raise NoraError(f"{path} holds several recordings; give one of {names}.")
        return found[0] if found else None
    if first := _FIRST_FILE.fullmatch(path.name):
        path = path.with_name(f"{first[1]}.xml")
    return path if path.suffix.lower() == ".xml" and _is_prairie(path) else None


def open_bruker(xml: Path) -> Recording:
    with reading(xml, _KIND):
        listing = _read_listing(xml)
    if not listing.frames:
        raise NoraError(f"{xml} lists no frames; give the folder of a T-series.")
    listed_frames = len(listing.frames)
    on_disk = {file.name for file in xml.parent.iterdir()}
    first = listing.frames[0]
    channels = [name for name, (file, _) in first[0].pages.items() if file in on_disk]
    if not channels:
        is_raw = any("RAWDATA" in name for name in on_disk)
        cure = "convert its RAWDATA with Bruker's ripping utility" if is_raw else "copy them too"
        raise NoraError(f"The TIFFs that {xml} lists are missing; {cure}.")
    if len(channels) < len(first[0].pages):
        warn(f"{xml} lists {listed(first[0].pages)}, but only {listed(channels)} has files.")

    wanted = [
        [image.pages.get(channel, ("", 0)) for image in frame for channel in channels]
        for frame in listing.frames
    ]
    names = dict.fromkeys(file for frame in wanted for file, _ in frame if file in on_disk)
    files = index_tiffs([xml.with_name(name) for name in names])
    starts = page_starts(files)
    spans = {file.path.name: (int(starts[at]), len(file)) for at, file in enumerate(files)}
    index = np.full((listed_frames, len(first) * len(channels)), -1)
    for numbers, frame in zip(index, wanted, strict=True):
        if len(frame) > len(numbers):
            raise NoraError(f"The cycles of {xml} differ in their planes; give a glob of TIFFs.")
        for place, (name, page) in enumerate(frame):
            start, count = spans.get(name, (0, 0))
            numbers[place] = start + page if 0 <= page < count else -1
    source = PageSource(files, whole_frames(index.reshape(-1, len(first), len(channels)), xml))
    frames = source.sizes.frames
    if frames < listed_frames:
        warn(f"{xml} lists {listed_frames} frames, but {frames} are whole; trusting the files.")
    _warn_of_unlisted(xml, on_disk - names.keys())
    metadata = Metadata(_frame_rate(xml, listing, frames), listing.pixel_size_um)
    return Recording("Bruker", source, metadata, channels, details={"files": len(files)})


def _is_prairie(path: Path) -> bool:
    if not path.is_file():
        return False
    with reading(path, _KIND), path.open("rb") as file:
        return b"<PVScan" in file.read(1024)


def _read_listing(xml: Path) -> _Listing:
    """Stream through the XML, which can run to hundreds of MB, and is cut off if a scan crashed."""
    listing = _Listing()
    images: list[_Image] = []
    sequence = Element("Sequence")
    with xml.open("rb") as file:
        try:
            for event, node in ElementTree.iterparse(file, ("start", "end")):
                if node.tag == "Sequence" and event == "start":
                    sequence = node
                elif event == "start":
                    continue
                elif node.tag == "PVStateShard" and not (
                    listing.period_s and listing.pixel_size_um
                ):
                    _read_state(node, listing)
                elif node.tag == "Frame":
                    images.append(_image(node))
                    node.clear()
                elif node.tag == "Sequence":
                    _add_sequence(xml, listing, sequence, images)
                    images = []
        except ElementTree.ParseError:
            if not listing.frames and not images:
                raise
            warn(f"{xml} is cut off or damaged: reading the frames that it lists up to there.")
            _add_sequence(xml, listing, sequence, images)
    return listing


def _read_state(shard: Element, listing: _Listing) -> None:
    """Version 5.2 changed `<Key>` to `<PVStateValue>`, with an element inside for each axis."""

    def value(*paths: str) -> float | None:
        nodes = (shard.find(path) for path in paths)
        return next((positive(node.get("value")) for node in nodes if node is not None), None)

    listing.period_s = listing.period_s or value("*[@key='framePeriod']")
    listing.pixel_size_um = listing.pixel_size_um or value(
        "*[@key='micronsPerPixel_XAxis']", "*[@key='micronsPerPixel']/*[@index='XAxis']"
    )


def _image(frame: Element) -> _Image:
    pages = {
        file.get("channelName") or f"Ch{file.get('channel')}": (
            PureWindowsPath(file.attrib["filename"]).name,
            int(file.get("page", 1)) - 1,
        )
        for file in frame.iterfind("File")
    }
    stages = frame.findall("*/*[@key='positionCurrent']/*[@index='ZAxis']/*")
    depth = sum(float(stage.attrib["value"]) for stage in stages) if stages else np.nan
    return _Image(
        float(frame.get("absoluteTime") or frame.get("relativeTime", "nan")), depth, pages
    )


def _add_sequence(xml: Path, listing: _Listing, sequence: Element, images: list[_Image]) -> None:
    if not images:
        return
    if "ZSeries" not in sequence.get("type", ""):
        listing.frames += [[image] for image in images]
        return
    if sequence.get("bidirectionalZ") == "True" and listing.frames:
        first = listing.frames[0]
        agreement = (images[-1].depth - images[0].depth) * (first[-1].depth - first[0].depth)
        if np.isnan(agreement):
            raise NoraError(
                f"{xml} scans its planes in both directions and does not give their depths; "
                "give a glob of the TIFFs of one plane."
            )
        if agreement < 0:
            images = images[::-1]
    listing.frames.append(images)


def _frame_rate(xml: Path, listing: _Listing, frames: int) -> float | None:
    """The frames' own times allow for averaging, planes and waits; the stated period does not."""
    steps = np.diff(
        [np.mean([image.time_s for image in frame]) for frame in listing.frames[:frames]]
    )
    period = positive(np.median(steps)) if len(steps) else None
    if period is None:
        return rate_hz(listing.period_s and listing.period_s * len(listing.frames[0]))
    pauses = np.flatnonzero(steps > 1.5 * period)
    if len(pauses):
        warn(
            f"{xml} pauses for up to {steps.max():.3g} s before frames {listed(pauses + 1, 6)}; "
            "to read one stretch alone, give --frames."
        )
    is_as_stated = listing.period_s and abs(period / listing.period_s - 1) < 0.01
    return rate_hz(listing.period_s if is_as_stated else period)


def _warn_of_unlisted(xml: Path, others: set[str]) -> None:
    unlisted = [name for name in others if name.startswith(f"{xml.stem}_Cycle") and ".tif" in name]
    if unlisted:
        warn(
            f"{len(unlisted)} TIFFs beside {xml} are not read, since it does not list them; to "
            f'read all, give the glob "{xml.stem}_Cycle*.tif".'
        )
