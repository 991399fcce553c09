"""What the lowest layers need of higher ones, which they may not import. `nora.wiring` sets these.

Scans and results are plain data, yet users give them paths and expect them to draw themselves.
"""

import os
from collections.abc import Callable
from typing import Any

open_movie: Callable[[str | os.PathLike[str]], Any]
"""Opens any supported file or folder as a `Movie`."""

to_html: Callable[[Any], str]
"""Returns the card that Jupyter shows for a `Scan`, a `Result` or `Cells`."""

plot: Callable[[Any], Any]
"""Returns the Matplotlib figure of a `Result` or of `Cells`."""
