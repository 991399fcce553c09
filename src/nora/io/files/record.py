"""Small records as JSON."""

import json
from typing import Any

from nora.core.version import __version__
from nora.io.access.atomic import atomic_output
from nora.io.access.reading import AnyPath


def write_json(record: dict[str, Any], path: AnyPath, *, overwrite: bool = False) -> None:
    """Write `record`, adding the version of NORA."""
    text = json.dumps(record | {"nora_version": __version__}, indent=2, default=str)
    with atomic_output(path, overwrite=overwrite) as draft:
        draft.write_text(text + "\n", encoding="utf-8")
