"""Finding the samples and lines of a scan that do not measure the tissue."""

from nora.preprocess.screening.screen import Screened, screen_scan

__all__ = ["Screened", "screen_scan"]
