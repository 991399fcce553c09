"""Add a plan's offsets to the slow mirror's ramp, one a frame, from an NI board.

    python play_offsets.py offsets.csv Dev2/ao0 /Dev2/PFI0

The arguments are the file from `nora plan --offsets`, the output that feeds the summing amplifier,
and the terminal that gets the frame signal, which is high while a frame is scanned. Start this
while the microscope is idle, and again before each recording. It has not been tried on hardware.
"""

import sys

import nidaqmx
import numpy as np
from nidaqmx.constants import AcquisitionType, Edge

HIGHEST_FRAME_RATE_HZ = 2000  # With an external clock, the driver only needs an upper bound.


def hold(output: str, volts: float) -> None:
    """Set the output, which keeps its value after the task has closed."""
    with nidaqmx.Task() as task:
        task.ao_channels.add_ao_voltage_chan(output)
        task.write(volts)


def main(path: str, output: str, frame_signal: str) -> None:
    offsets = np.load(path) if path.lower().endswith(".npy") else np.loadtxt(path)
    # No edge comes before the first frame, so its offset must be there already.
    hold(output, float(offsets[0]))
    try:
        with nidaqmx.Task() as task:
            task.ao_channels.add_ao_voltage_chan(output)
            task.timing.cfg_samp_clk_timing(
                HIGHEST_FRAME_RATE_HZ,
                source=frame_signal,
                active_edge=Edge.FALLING,
                sample_mode=AcquisitionType.CONTINUOUS,
                samps_per_chan=len(offsets),
            )
            # The end of each frame brings the next one's offset, and the board repeats the buffer.
            task.write(np.roll(offsets, -1), auto_start=False)
            task.start()
            input("Ready. Record now, and press Enter when the recording has ended. ")
            edges = task.out_stream.total_samp_per_chan_generated
            print(f"The board saw {edges} frames. If the recording has more, the schedule slipped.")
    finally:
        hold(output, 0.0)


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
