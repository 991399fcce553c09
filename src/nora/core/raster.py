"""How an ordinary raster scan lays its rows on the field."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Raster:
    """What a microscope's header says of its rows. What it does not say is None.

    Attributes:
        pixel_aspect: The pitch of the rows over that of the columns.
        tilt_share: The share of the way to the next row that the slow mirror covers during a line.
        bidirectional: Whether every second line runs backward.
    """

    pixel_aspect: float
    tilt_share: float | None = None
    bidirectional: bool | None = None
