"""Ask from how many planes on fixed rows or a comb would beat an ordinary scan on your rig.

python forecast.py [SECONDS [PLANES ...]]
"""

import sys

import nora

RIG = {"height": 256, "width": 256, "pixel_size_um": 2, "fly_to_ms": 2, "photons": 6}


def main(seconds: int = 30, *planes: int) -> None:
    for fields in planes or (4, 8, 16):
        result = nora.forecast("jgcamp8m", fields=fields, seconds=seconds, speedups=[4], **RIG)
        print(f"{fields} planes: {result.advice}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
