"""What the animal saw and did during a simulation, and which cells that drove."""

from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Stimulus:
    """Trials of drifting gratings, each after a blank, and the cells' true tuning.

    Attributes:
        directions_deg: `(directions,)`, in which the gratings drift.
        trial_frames: `(trials, 2)`, the frame at which each grating appears, and the first
            without it.
        trial_direction: `(trials,)`, indices into `directions_deg`.
        tuning_hz: `(cells, directions)`, the expected change in each cell's rate of bursts while
            a grating is shown. It is exactly 0 for a cell whose spikes ignore the stimulus.
    """

    directions_deg: Array
    trial_frames: Array
    trial_direction: Array
    tuning_hz: Array

    @property
    def excited(self) -> Array:
        """`(cells,)`, those that fire more during some grating."""
        return np.asarray((self.tuning_hz > 0).any(axis=1))

    @property
    def suppressed(self) -> Array:
        """`(cells,)`, those that fire less during the gratings."""
        return np.asarray((self.tuning_hz < 0).any(axis=1) & ~self.excited)

    @property
    def unresponsive(self) -> Array:
        """`(cells,)`, those whose spikes are independent of the stimulus."""
        return np.asarray(~self.tuning_hz.any(axis=1))


@dataclass(frozen=True, eq=False)
class Running:
    """Bouts of running.

    Attributes:
        speed: `(frames,)`, from 0 at rest to 1 at full speed.
        drive_hz: `(cells,)`, the bursts a second that full speed adds to each cell. It is exactly
            0 for a cell whose spikes ignore running.
    """

    speed: Array
    drive_hz: Array

    @property
    def driven(self) -> Array:
        """`(cells,)`, those that fire more while the animal runs."""
        return np.asarray(self.drive_hz > 0)
