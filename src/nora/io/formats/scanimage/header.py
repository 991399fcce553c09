"""The settings that ScanImage 3 to 2023 writes into its TIFFs."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import tifffile

from nora.io.formats.tiff.pages import TiffPages, open_tiff

_PREFIX = r"(?:scanimage\.SI\d*|SI\d*|state)\."
_SETTING = re.compile(rf"(?:^|[\r\n])\s*{_PREFIX}([\w.]+) *= *([^\r\n]*)")
_NUMBER = re.compile(r"true|false|[-+]?(?:inf|\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", re.IGNORECASE)
_TRUTHS = {"true": "1", "false": "0"}


class Header:
    """Settings by name, without the prefix that changes from version to version.

    Attributes:
        rois: The imaging ROIs, as ScanImage's JSON gives them.
    """

    def __init__(self, settings: dict[str, str], rois: list[dict[str, Any]]) -> None:
        self._settings, self.rois = settings, rois

    def text(self, name: str) -> str:
        return self._settings.get(name, "").strip("'\" ")

    def numbers(self, *names: str) -> list[float]:
        """Return the numbers in the first of these settings that has any."""
        for name in names:
            if found := _NUMBER.findall(self.text(name).lower()):
                return [float(_TRUTHS.get(number, number)) for number in found]
        return []

    def number(self, *names: str, default: float = 0.0) -> float:
        return next(iter(self.numbers(*names)), default)


def is_scanimage(file: TiffPages) -> bool:
    texts = (file.software, file.description)
    return any(_SETTING.search(text) or '"hRoiManager"' in text for text in texts) or (
        file.description.startswith("frameNumbers")
    )


def read_header(file: TiffPages) -> Header:
    """Read the first page's tags or, from 2016 on, the block at the start of the file."""
    settings = _settings(file.description) | _settings(file.software)
    with open_tiff(file.path) as tiff:
        groups = _json(str(tiff.pages.first.tags.valueof("Artist", "")))
        if not settings or not groups:
            with suppress(ValueError):
                block, block_groups, _ = tifffile.read_scanimage_metadata(tiff.filehandle)
                settings, groups = settings or dict(_flatten(block)), groups or block_groups
    # The first mesoscopes wrote settings and ROIs as one JSON object.
    groups = groups or _json(file.software) or _json(file.description)
    group = groups.get("RoiGroups", groups).get("imagingRoiGroup") or {}
    return Header(settings, as_list(group.get("rois")))


def frame_value(description: str, *names: str) -> str | None:
    """Return the first of these entries that a page's own description has."""
    for name in names:
        if found := re.search(rf'\b{name}"? *[=:] *([^\r\n]*)', description):
            return found[1].strip(", ")
    return None


def as_list(value: Any) -> list[Any]:
    """Return a value as a list. MATLAB's JSON writes a list of one as its bare element."""
    if value is None or (isinstance(value, dict) and "_ArrayType_" in value):
        return []
    return value if isinstance(value, list) else [value]


def _settings(text: str) -> dict[str, str]:
    return dict(_SETTING.findall(text)) or dict(_flatten(_json(text)))


def _json(text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text.strip("\0 \r\n")))
    except (ValueError, TypeError):
        return {}


def _flatten(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield re.sub(f"^{_PREFIX}", "", prefix + key), str(value)
