"""Compare the simulator with NAOMi's output, measuring both in the same way.

    python benchmarks/simulator_realism.py [--seeds 9] [--picture docs/images/simulator-naomi.png]

Fails if the median over seeds is more than a factor of 1.5 from NAOMi's figure.
"""

import argparse
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from matplotlib.figure import Figure
from measure import bench_folder

import nora
from nora.core.arrays import Array
from nora.simulation.cells import is_visible

GAIN = 100.0
TOLERANCE = 1.5


@dataclass(frozen=True)
class Sample:
    """A still field of 1 µm pixels. `clean` and `lines` are in counts, `profiles` in photons."""

    clean: Array
    profiles: Array
    lines: Array
    rows: Array


def naomi() -> Sample:
    folder = bench_folder() / "naomi"
    truth = np.load(folder / "truth.npz")
    clean = truth["mean"] + np.tensordot(truth["temporal"], truth["spatial"].astype(np.float32), 1)
    rows = np.loadtxt(folder / "still_random_10.csv", delimiter=",", dtype=int)
    return Sample(clean, truth["profiles"], tifffile.imread(folder / "still_random_10.tif"), rows)


def ours(shape: tuple[int, ...], seed: int) -> Sample:
    made = nora.simulate(frames=shape[0], size=shape[1], pattern="random", motion=0, seed=seed)
    profiles = made.truth.profiles.toarray().reshape(-1, *shape[1:]) / GAIN
    return Sample(made.truth.movie[:], profiles, made.scan.lines[:], made.scan.rows)


def noise_over_mean(sample: Sample) -> float:
    """In photons, from the lines that two frames in a row both scanned."""
    frame, earlier, later = np.nonzero(sample.rows[:-1, :, None] == sample.rows[1:, None, :])
    first, second = sample.lines[frame, earlier] / GAIN, sample.lines[frame + 1, later] / GAIN
    return float(np.square(first - second).mean() / (first + second).mean())


def measure(sample: Sample) -> dict[str, float]:
    mean = sample.clean.mean(axis=0)
    activity = (sample.clean - mean).reshape(len(sample.clean), -1)
    energy = np.linalg.eigvalsh(activity @ activity.T)[::-1].cumsum()
    visible = sum(is_visible((own * GAIN / mean)[own > 0], 1.0) for own in sample.profiles)
    return {
        "Photons per pixel": sample.lines.mean() / GAIN,
        "Noise variance over mean": noise_over_mean(sample),
        "Visible somata per mm²": visible / mean.size * 1e6,
        "Contrast of the mean image": mean.std() / mean.mean(),
        "Components that hold 90% of the activity": (energy < 0.9 * energy[-1]).sum() + 1,
    }


def draw(samples: dict[str, Sample], path: Path) -> None:
    figure = Figure(figsize=(7.2, 4.0), layout="constrained")
    for axes, (name, sample) in zip(figure.subplots(1, 2), samples.items(), strict=True):
        photons = sample.clean.mean(axis=0) / GAIN
        axes.imshow(photons, cmap="gray", vmin=0, vmax=100, interpolation="nearest")
        axes.plot([100, 120], [len(photons) - 6] * 2, color="white", linewidth=3)
        axes.text(110, len(photons) - 9, "20 µm", color="white", ha="center")
        axes.set_title(name)
        axes.set_axis_off()
    figure.savefig(path, dpi=90)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=9)
    parser.add_argument("--picture", type=Path)
    arguments = parser.parse_args()
    reference = naomi()
    runs = [measure(ours(reference.clean.shape, seed)) for seed in range(arguments.seeds)]
    if arguments.picture:
        draw(
            {"NAOMi": reference, "nora simulate": ours(reference.clean.shape, 0)}, arguments.picture
        )
    print("| Figure | NAOMi | Ours, median | Range | Ratio | Seeds within 1.5 |")
    print("|---|---|---|---|---|---|")
    agrees = True
    for name, theirs in measure(reference).items():
        values = np.array([run[name] for run in runs])
        within = np.abs(np.log(values / theirs)) <= np.log(TOLERANCE)
        ratio = np.median(values) / theirs
        agrees &= 1 / TOLERANCE <= ratio <= TOLERANCE
        shown = [f"{float(f'{x:.3g}'):g}" for x in (theirs, *np.percentile(values, [50, 0, 100]))]
        print(
            f"| {name} | {shown[0]} | {shown[1]} | {shown[2]} to {shown[3]} | {ratio:.2f} "
            f"| {within.sum()} of {len(runs)} |"
        )
    return 0 if agrees else 1


if __name__ == "__main__":
    sys.exit(main())
