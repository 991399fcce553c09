"""Other vendors' formats, through roiextractors."""

from pathlib import Path
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError, import_extra
from nora.core.wording import listed
from nora.io.hdf5 import as_text, open_hdf5
from nora.io.reading import positive, reading
from nora.io.recording import Metadata, Recording, Request, Sizes, check_sizes

_VENDORS = {
    ".sbx": ("Scanbox", "SbxImagingExtractor"),
    ".mesc": ("Femtonics", "FemtonicsImagingExtractor"),
    ".isxd": ("Inscopix", "InscopixImagingExtractor"),
}
SUFFIXES = tuple(_VENDORS)


def open_vendor_file(path: Path, request: Request) -> Recording:
    vendor, _ = _VENDORS[path.suffix.lower()]
    names, choices = _femtonics_channels(path, request) if vendor == "Femtonics" else ([], [{}])
    source = _ExtractorSource(path.absolute(), choices)
    check_sizes(source.sizes, path)
    return Recording(vendor, source, Metadata(source.frame_rate_hz), names)


def _femtonics_channels(path: Path, request: Request) -> tuple[list[str], list[dict[str, str]]]:
    """Return the names of the chosen measurement's channels, and the arguments that open each."""
    with open_hdf5(path, "a Femtonics file") as file:
        units = [
            f"{session}/{unit}"
            for session in file
            if session.startswith("MSession")
            for unit in file[session]
            if unit.startswith("MUnit")
        ]
        chosen = [unit for unit in units if request.dataset in (None, unit, unit.split("/")[1])]
        if len(chosen) != 1:
            raise NoraError(f"{path} needs a measurement; choose --dataset from {listed(units)}.")
        group = file[chosen[0]]
        stored = [group.attrs[f"{key}_Name"] for key in group if key.startswith("Channel_")]
    names = [
        "".join(map(chr, filter(None, name))) if isinstance(name, np.ndarray) else as_text(name)
        for name in stored
    ]
    session, unit = chosen[0].split("/")
    return names, [
        {"session_name": session, "munit_name": unit, "channel_name": name} for name in names
    ]


class _ExtractorSource:
    """Builds its extractor for each read, since extractors keep their files open."""

    def __init__(self, path: Path, arguments_by_channel: list[dict[str, str]]) -> None:
        self._path, self._arguments = path, arguments_by_channel
        self._vendor, self._class_name = _VENDORS[path.suffix.lower()]
        with reading(path, f"a recording from {self._vendor}"):
            extractor = self._extractor(0)
            self.frame_rate_hz = positive(extractor.get_sampling_frequency())
            if self._vendor == "Scanbox":
                self.frame_rate_hz = self._check_scanbox(extractor._info)
            first = np.asarray(extractor.get_series(0, 1))
            frames = int(extractor.get_num_samples())
        self.sizes = Sizes(frames, 1, len(arguments_by_channel), *first.shape[1:])
        self.dtype = first.dtype

    def read(self, start: int, stop: int, plane: int, channel: int) -> Array:
        with reading(self._path, f"a recording from {self._vendor}"):
            return np.array(self._extractor(channel).get_series(start, stop))

    def _extractor(self, channel: int) -> Any:
        extractor_class = getattr(import_extra("roiextractors", "vendors"), self._class_name)
        try:
            return extractor_class(self._path, **self._arguments[channel])
        except NotImplementedError as error:
            raise self._unsupported("channels") from error
        except ImportError as error:
            raise NoraError(f"{self._path} needs another package: {error}") from error

    def _check_scanbox(self, info: dict[str, Any]) -> float | None:
        """Return the frame rate. roiextractors rounds it down, and hides all planes but one."""
        if info["nplanes"] > 1:
            raise self._unsupported("planes")
        lines_per_second = float(info["resfreq"]) * (2 - int(info["scanmode"]))
        return positive(lines_per_second / int(info["config"]["lines"]) * info["fov_repeats"])

    def _unsupported(self, what: str) -> NoraError:
        return NoraError(
            f"{self._path} has several {what}, which roiextractors cannot tell apart; "
            "convert one of them to TIFF or HDF5 first."
        )
