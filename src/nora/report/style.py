"""The look that the report's figures share."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

from nora.report.clip import data_uri

WIDTH_IN = 10.0
NARROW_IN = 3.7  # on a phone, 9-point text is then 12 pixels high
INK, MUTED = "#1c2430", "#5d6878"
COLOURS = {
    "reconstruction": "#0b6fd1",
    "truth": INK,
    "interpolation": "#e08a1e",
    "conventional": "#8d97a5",
}
FLAGGED, INVENTED = "#f3c64b", "#c62828"
_DPI, _NARROW_DPI = 170, 230
_LARGEST_PNG_BYTES = 600_000  # only grainy images pass it, and JPEG suits those
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "text.color": INK,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}


@contextmanager
def report_style() -> Iterator[None]:
    """Draw with these settings, whatever the user's own are."""
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS)
        yield


def new_figure(height_in: float, narrow: bool) -> Figure:
    return Figure((NARROW_IN if narrow else WIDTH_IN, height_in))


def as_uri(figure: Figure) -> str:
    buffer = io.BytesIO()
    dpi = _NARROW_DPI if figure.get_figwidth() <= NARROW_IN else _DPI
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    if buffer.tell() <= _LARGEST_PNG_BYTES:
        return data_uri(buffer.getvalue(), "png")
    with Image.open(buffer) as image:
        image.convert("RGB").save(smaller := io.BytesIO(), "jpeg", quality=85, subsampling=0)
    return data_uri(smaller.getvalue(), "jpeg")
