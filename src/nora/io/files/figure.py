"""Plots, in the format that the path names."""

from pathlib import Path
from typing import TYPE_CHECKING

from nora.core.errors import NoraError
from nora.io.access.atomic import atomic_output
from nora.io.access.reading import AnyPath

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_figure_name(path: AnyPath) -> Path:
    """Refuse a name that `save_figure` cannot write."""
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise NoraError(f"{path} names no format for a plot; end it with .png, .pdf or .svg.")
    return Path(path)


def save_figure(figure: "Figure", path: AnyPath, *, overwrite: bool = False) -> None:
    """Write a figure."""
    check_figure_name(path)
    with atomic_output(path, overwrite=overwrite) as draft:
        figure.savefig(draft, dpi=130)
