"""Inscopix movies, through roiextractors and the vendor's own `isx` package."""

from pathlib import Path
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError, import_extra
from nora.io.access.reading import positive, reading
from nora.io.recording import Metadata, Recording, Sizes

_KIND = "a recording from Inscopix"


def open_inscopix(path: Path) -> Recording:
    source = _ExtractorSource(path.absolute())
    return Recording("Inscopix", source, Metadata(source.frame_rate_hz))


class _ExtractorSource:
    """Builds its extractor for each read, since extractors keep their files open."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with reading(path, _KIND):
            extractor = self._extractor()
            self.frame_rate_hz = positive(extractor.get_sampling_frequency())
            first = np.asarray(extractor.get_series(0, 1))
            self.sizes = Sizes(int(extractor.get_num_samples()), 1, 1, *first.shape[1:])
        self.dtype = first.dtype

    def read(self, start: int, stop: int, plane: int, channel: int) -> Array:
        with reading(self._path, _KIND):
            return np.array(self._extractor().get_series(start, stop))

    def _extractor(self) -> Any:
        try:
            return import_extra("roiextractors", "vendors").InscopixImagingExtractor(self._path)
        except ImportError as error:
            raise NoraError(
                f"{self._path} needs Inscopix's own package; install it with: pip install isx"
            ) from error
