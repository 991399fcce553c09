"""Fills in `core.hooks`. Each function imports its work on first use, so that startup is quick."""

import os
from typing import Any

from nora.core import hooks


def _open_movie(path: str | os.PathLike[str]) -> Any:
    from nora.io.movies import open_movie

    return open_movie(path)


def _to_html(shown: Any) -> str:
    from nora.report.notebook import to_html

    return to_html(shown)


def _plot(shown: Any) -> Any:
    from nora.report.notebook import plot

    return plot(shown)


def connect() -> None:
    hooks.open_movie, hooks.to_html, hooks.plot = _open_movie, _to_html, _plot
