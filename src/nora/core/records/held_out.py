"""The result of the held-out check."""

from dataclasses import dataclass


@dataclass(frozen=True)
class HeldOutCheck:
    """How well lines that the fit did not see are predicted. It needs no ground truth.

    The three errors are mean squares over the same held-out samples, in the lines' units squared.

    Attributes:
        lines: How many lines were held out.
        error: Error of the reconstruction's prediction.
        mean_image_error: Error of the mean image alone.
        noise_floor: The noise's variance, which no prediction can beat.
    """

    lines: int
    error: float
    mean_image_error: float
    noise_floor: float

    @property
    def activity_over_noise(self) -> float:
        """Variance that the mean image leaves beyond the noise, as a multiple of the noise's."""
        activity = max(self.mean_image_error - self.noise_floor, 0.0)
        return activity / max(self.noise_floor, 1e-12 * self.mean_image_error, 1e-300)

    @property
    def explained(self) -> float:
        """The share of that variance which is predicted: 0 for the mean image, 1 at the floor."""
        activity = self.mean_image_error - self.noise_floor
        if activity <= 0:
            return 0.0
        return min(max((self.mean_image_error - self.error) / activity, 0.0), 1.0)
