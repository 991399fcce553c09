"""What a real slow mirror costs: tilted lines, and a schedule that repeats.

python benchmarks/tilt.py [--size 150] [--frames 600] [--seeds 3]

Every row of the table scans the same simulated, moving tissue at 10x. The exit status is 1 if
modelled tilt loses more than 0.02 of trace correlation against level lines.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

import nora
from nora.acquisition.plan import make_plan
from nora.acquisition.timing import Scanner

SPEEDUP = 10
MOST_LOSS = 0.02
FIGURES = ("trace_r", "pair_error", "image_error")
LEVEL = "level"


def cases(size: int, frames: int, seed: int) -> Iterator[tuple[str, np.ndarray, float]]:
    """Yield each name, with its schedule and tilt."""
    usual, no_dead_time = Scanner(), Scanner(dead_time_us=0)
    shortest = make_plan(usual, size, SPEEDUP, frames, mirror="ramp").shortest_period
    for name, scanner, settings in [
        (LEVEL, usual, {}),
        ("ramp", usual, {"mirror": "ramp"}),
        ("ramp without dead time", no_dead_time, {"mirror": "ramp"}),
        (f"ramp, period {shortest}", usual, {"mirror": "ramp", "period": shortest}),
    ]:
        plan = make_plan(scanner, size, SPEEDUP, frames, seed=seed, **settings)
        yield name, plan.schedule(), plan.tilt


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=150, help="pixels a side")
    parser.add_argument("--frames", type=int, default=600)
    parser.add_argument("--seeds", type=int, default=3, help="specimens to average over")
    options = parser.parse_args()

    measured = defaultdict(list)
    for seed in range(options.seeds):
        specimen = nora.Specimen("paper", size=options.size, frames=options.frames, seed=seed)
        for name, rows, tilt in cases(options.size, options.frames, seed):
            simulation = specimen.simulate(rows=rows, tilt=tilt)
            scans = {(name, tilt, True): simulation.scan}
            if tilt and "period" not in name:
                scans[f"{name}, tilt ignored", tilt, False] = simulation.scan.replace(tilt=0)
            for case, scan in scans.items():
                scored = nora.evaluate(nora.reconstruct(scan), simulation, baselines=False)
                measured[case].append([scored.figures[figure] for figure in FIGURES])

    level = np.mean(measured[LEVEL, 0, True], axis=0)[0]
    print(f"| Scan | Tilt (rows) | {' | '.join(FIGURES)} | Loss |\n{'|---' * (len(FIGURES) + 3)}|")
    worst = 0.0
    for (name, tilt, modelled), runs in measured.items():
        means = np.mean(runs, axis=0)
        cells = " | ".join(f"{value:.3f}" for value in (*means, level - means[0]))
        print(f"| {name} | {tilt:.1f} | {cells} |")
        if modelled and "period" not in name:
            worst = max(worst, level - means[0])
    return int(worst > MOST_LOSS)


if __name__ == "__main__":
    raise SystemExit(main())
