"""Finding what in a scan's lines is no measurement of the tissue."""

from nora.preprocess.screening.screen import Screened, screen_scan

__all__ = ["Screened", "screen_scan"]
