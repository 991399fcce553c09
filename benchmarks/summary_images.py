"""The share of the processor's time for tracing cells that the correlation and maximum images take.

python benchmarks/summary_images.py [SIZE]
"""

import sys
import time
from collections import Counter

import nora
from nora.estimators.cells.tracing import tracer

SCANS = {
    "comb at 8x": {"speedup": 8},
    "fixed rows at 4x": {"speedup": 4, "pattern": "fixed"},
    "every line": {"speedup": 1},
}
SAMPLES = 12_000_000
spent = Counter()


def timed(name, function):
    def run(*arguments):
        started = time.process_time()
        result = function(*arguments)
        spent[name] += time.process_time() - started
        return result

    return run


def main(size=256):
    tracer.summarise_batch = timed("images", tracer.summarise_batch)
    tracer.Tracer.trace = timed("tracing", tracer.Tracer.trace)
    find_cells = timed("all", nora.find_cells)
    # A fast indicator gives the shortest bins, and so the highest cost.
    field = {"size": size, "indicator": "jgcamp8m", "thickness_um": 30}
    find_cells(nora.simulate(**field | {"size": 64}, frames=200).scan)  # compiles the kernels
    for name, scan in SCANS.items():
        frames = SAMPLES * scan["speedup"] // size**2
        lines = nora.simulate(**field, **scan, frames=frames).scan
        spent.clear()
        find_cells(lines)
        shares = (spent["images"] / spent[whole] for whole in ("tracing", "all"))
        print("{}: {:.1%} of the tracing, {:.1%} of the whole".format(name, *shares), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
