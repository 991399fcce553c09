"""Ask what several speedups would give on your rig, from one piece of simulated cortex.

python forecast.py [SIZE_PX [FRAMES]]
"""

import sys

import nora

RIG = {"depth_um": 200, "power_mw": 100, "dwell_us": 0.2, "equal": "excitation"}


def main(size: int = 128, frames: int = 600) -> None:
    specimen = nora.Specimen("small", size=size, frames=frames, indicator="naomi_gcamp6s")
    print("speedup  trace_r  pair_error")
    for speedup in (5, 10, 20):
        simulation = specimen.simulate(speedup=speedup, **RIG)
        result = nora.reconstruct(simulation.scan)
        figures = nora.evaluate(result, simulation, baselines=False).figures
        if figures["pair_error"] is None:
            sys.exit("Fewer than two cells were active; simulate a larger field or more frames.")
        print(f"{speedup:7}  {figures['trace_r']:7.2f}  {figures['pair_error']:10.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
