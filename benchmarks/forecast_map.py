"""Where NORA wins, ties and loses against an ordinary scan, by indicator, photons and fields.

    python benchmarks/forecast_map.py FOLDER [WORKERS]

Prints the table and writes FOLDER/forecast-map.png. Finished scans are kept in FOLDER, so an
interrupted run carries on; empty it after changing NORA. The rig is `nora forecast`'s default.
NORA has no lenses and one speedup, fixed beforehand, so that no win is the best of several tries.
"""

import itertools
import sys
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from nora.cli.console import show_progress
from nora.evaluation.forecast.comparison import Outlook
from nora.evaluation.forecast.rig import ORDINARY, Rig, ScanChoice
from nora.evaluation.forecast.running import measure_trials
from nora.evaluation.forecast.trial import Trial
from nora.report.style import INK, report_style

INDICATORS = "gcamp6f", "jgcamp8m", "glutamate", "voltage"
PHOTONS = 3, 30
SECONDS_BY_FIELDS = {1: 12, 4: 24, 16: 48}
SEEDS = range(3)
CHOICES = ORDINARY, ScanChoice("nora", 8)
COLOURS = {"wins": "#8fc1f0", "ties": "#e6e9ee", "loses": "#f2c083", "neither works": "white"}

Pairs = dict[tuple[str, int, int], list[Outlook]]


def measure(folder: Path, workers: int) -> Pairs:
    """Return the ordinary scan's and NORA's outlook for each (indicator, photons, fields)."""
    order = itertools.product(INDICATORS, SECONDS_BY_FIELDS.items(), SEEDS, PHOTONS, CHOICES)
    trials = [
        Trial(Rig(indicator, fields=fields, photons=photons), choice, seconds, seed)
        for indicator, (fields, seconds), seed, photons, choice in order
    ]
    with show_progress() as progress:
        records = measure_trials(trials, workers=workers, folder=folder, progress=progress)
    by_scan: dict[tuple[Rig, ScanChoice], list[dict]] = {}
    for trial, record in zip(trials, records, strict=True):
        by_scan.setdefault((trial.rig, trial.choice), []).append(record)
    pairs: Pairs = {}
    for (rig, choice), own in by_scan.items():
        outlook = Outlook.gather(choice, rig.frame_rate_hz(choice.lines(rig)), own)
        pairs.setdefault((rig.indicator, rig.photons, rig.fields), []).append(outlook)
    return pairs


def change(pair: list[Outlook], name: str, style: str) -> str:
    values = (outlook.mean(name) for outlook in pair)
    return " → ".join("–" if value is None else format(value, style) for value in values)


def tabulate(pairs: Pairs) -> str:
    styles = {"cells_recovered": ".0%", "true_r": ".2f", "spikes_found": ".0%", "timing_ms": ".1f"}
    rows = [["Indicator", "Photons", "Fields", "NORA", *styles], ["---"] * 8]
    for key, pair in pairs.items():
        changes = [change(pair, name, style) for name, style in styles.items()]
        rows.append([*map(str, key), pair[1].against(pair[0]), *changes])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def draw(pairs: Pairs) -> Figure:
    figure = Figure(figsize=(9, 1.2 + 0.65 * len(INDICATORS)))
    panels = figure.subplots(1, len(PHOTONS), sharey=True)
    for panel, photons in zip(panels, PHOTONS, strict=True):
        for (y, indicator), (x, fields) in itertools.product(
            enumerate(INDICATORS), enumerate(SECONDS_BY_FIELDS)
        ):
            pair = pairs[indicator, photons, fields]
            standing = pair[1].against(pair[0])
            panel.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, fc=COLOURS[standing], ec="#c5cbd4"))
            panel.text(x, y - 0.27, standing, ha="center", va="center", fontweight="bold")
            figures = f"spikes {change(pair, 'spikes_found', '.0%')}\n"
            figures += f"r {change(pair, 'true_r', '.2f')}"
            panel.text(x, y + 0.15, figures, ha="center", va="center", fontsize=8)
        labels = [
            f"{fields} field{'s' * (fields > 1)}\n"
            + " → ".join(f"{each.frame_rate_hz:.3g}" for each in pairs[indicator, photons, fields])
            + " Hz"
            for fields in SECONDS_BY_FIELDS
        ]
        panel.set_xticks(range(len(labels)), labels)
        panel.set_yticks(range(len(INDICATORS)), INDICATORS)
        panel.set(xlim=(-0.5, len(labels) - 0.5), ylim=(len(INDICATORS) - 0.5, -0.5))
        panel.set_title(f"{photons} photons a pixel")
        panel.tick_params(length=0, labelcolor=INK)
        panel.spines[:].set_visible(False)
    title = f"Ordinary scan → {CHOICES[1].name} without lenses, at equal lines per second and power"
    figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
    return figure


def main(folder: str, workers: str = "1") -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    pairs = measure(Path(folder), int(workers))
    print(tabulate(pairs))
    with report_style():
        draw(pairs).savefig(Path(folder) / "forecast-map.png", dpi=100)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
