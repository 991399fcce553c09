"""The photomultiplier and its electronics.

This stage of the simulator lives in the core because a simulation file stores no conventional
scan: it is drawn again from the noise-free movie whenever it is read.
"""

from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.checks import check_number
from nora.core.compute.kernels import thread_map
from nora.core.movie import Movie

# As in NAOMi, this share of pixels pass a uniformly random part of their signal to the next.
_BLEED_PROBABILITY = 0.3


@dataclass(frozen=True)
class Detector:
    """Turns light into counts. The defaults are NAOMi's.

    Attributes:
        gain: Mean counts per photon.
        gain_spread: Coefficient of variation of one photon's counts.
        dark_photons: Mean dark count in a pixel, in photons.
        read_noise: Standard deviation of the electronics' noise, in counts.
        offset: Counts added to every pixel.
        bleed: Mean share of a pixel's signal that ends up in the next one scanned.
    """

    gain: float = 100.0
    gain_spread: float = 0.48
    dark_photons: float = 0.05
    read_noise: float = 2.7
    offset: float = 0.0
    bleed: float = 0.06

    def __post_init__(self) -> None:
        check_number("gain", self.gain, at_least=1e-3, at_most=1e6)
        check_number("gain_spread", self.gain_spread, at_least=0, at_most=10)
        check_number("dark_photons", self.dark_photons, at_least=0, at_most=1e6)
        check_number("read_noise", self.read_noise, at_least=0, at_most=1e6)
        check_number("offset", self.offset, at_least=-1e6, at_most=1e6)
        check_number("bleed", self.bleed, at_least=0, at_most=_BLEED_PROBABILITY / 2)

    @property
    def dark_level(self) -> float:
        """Mean counts with no light."""
        return self.offset + self.gain * self.dark_photons

    def record(self, photons: Array, rng: np.random.Generator, bidirectional: bool = True) -> Array:
        """Return whole float32 counts for `(lines, width)` expected photons, in scanning order.

        The stages are Poisson photons, a log-normal gain, bleed-through and Gaussian read noise.
        """
        shape = photons.shape
        detected = rng.poisson(np.maximum(photons, 0) + self.dark_photons).astype(np.float32)
        # One log-normal with the mean and variance of the sum of the photons' pulses.
        log_variance = np.log1p(self.gain_spread**2 / np.maximum(detected, 1))
        log_noise = np.sqrt(log_variance) * rng.standard_normal(shape, np.float32)
        counts: Array = self.gain * detected * np.exp(log_noise - log_variance / 2)
        if self.bleed:
            # One draw decides both whether a pixel bleeds and how much.
            share = np.maximum(1 - rng.random(shape, np.float32) / _BLEED_PROBABILITY, 0)
            spilled = counts * share * (2 * self.bleed / _BLEED_PROBABILITY)
            for first, step in ((0, 1), (1, -1 if bidirectional else 1)):
                line, spill = counts[first::2, ::step], spilled[first::2, ::step][:, :-1]
                line[:, :-1] -= spill
                line[:, 1:] += spill
        counts += self.read_noise * rng.standard_normal(shape, np.float32) + self.offset
        return np.asarray(np.rint(counts), np.float32)


class DetectedMovie(Movie):
    """What a detector records of a movie of expected photons.

    Each frame has its own random stream, so it reads the same in any order and on any thread.
    """

    def __init__(
        self, photons: Movie, detector: Detector, seed: tuple[int, ...], bidirectional: bool = True
    ) -> None:
        super().__init__(
            photons.shape, frame_rate_hz=photons.frame_rate_hz, pixel_size_um=photons.pixel_size_um
        )
        self._photons = photons
        self._detector = detector
        self._seed = seed
        self._bidirectional = bidirectional

    def read(self, start: int, stop: int) -> Array:
        photons = self._photons.read(start, stop)

        def record(frame: int) -> Array:
            rng = np.random.default_rng([*self._seed, frame])
            return self._detector.record(photons[frame - start], rng, self._bidirectional)

        return np.stack(thread_map(record, range(start, stop)))
