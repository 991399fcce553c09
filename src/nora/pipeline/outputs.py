"""Checking a command's outputs against each other and against its inputs."""

import os
from collections.abc import Iterable
from pathlib import Path

from nora.core.errors import NoraError
from nora.io.atomic import check_output
from nora.io.reading import AnyPath


def check_outputs(
    outputs: Iterable[Path], *, inputs: Iterable[AnyPath | None], overwrite: bool
) -> None:
    """Refuse outputs that cannot be written, or would replace an input or each other."""
    taken = {_identity(path): "an input" for path in inputs if path is not None}
    for output in outputs:
        if clash := taken.get(_identity(output)):
            raise NoraError(f"The output {output} is also {clash}; give it a name of its own.")
        taken[_identity(output)] = "another output"
        check_output(output, overwrite=overwrite)


def _identity(path: AnyPath) -> str:
    return os.path.normcase(os.path.realpath(path))
