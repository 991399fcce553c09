"""The ordinary scan, fixed rows and the comb, by indicator, photons and fields.

    python benchmarks/forecast_map.py FOLDER [WORKERS]

Prints the table and writes FOLDER/forecast-map.png. Finished scans are kept in FOLDER, so an
interrupted run carries on; empty it after changing NORA. The rig is `nora forecast`'s default.
The speedups were chosen beforehand: fixed rows at the comb's 8×, and at the 4× that keeps them well
within half a soma of each other. It takes about 20 minutes of one core.
"""

import itertools
import sys
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from nora.cli.console import show_progress
from nora.evaluation.forecast.comparison import Outlook, recommend
from nora.evaluation.forecast.rig import ORDINARY, Rig, ScanChoice
from nora.evaluation.forecast.running import measure_trials
from nora.evaluation.forecast.trial import Trial
from nora.report.style import INK, report_style

INDICATORS = "jgcamp8m", "gcamp6f", "glutamate", "voltage"
PHOTONS = 3, 30
SECONDS_BY_FIELDS = {1: 10, 4: 20, 16: 48}
SEEDS = range(3)
CHOICES = ORDINARY, ScanChoice("fixed", 4), ScanChoice("fixed", 8), ScanChoice("nora", 8)
NAMES = {"ordinary": "ordinary", "fixed": "fixed rows", "nora": "comb"}
COLOURS = {"ordinary": "#e6e9ee", "fixed": "#a5dcc3", "nora": "#8fc1f0", None: "white"}

Cases = dict[tuple[str, int, int], list[Outlook]]


def measure(folder: Path, workers: int) -> Cases:
    """Return each choice's outlook for each (indicator, photons, fields)."""
    # Trials that differ only in their photons come together, since they share a rendering.
    order = itertools.product(INDICATORS, SECONDS_BY_FIELDS.items(), SEEDS, CHOICES, PHOTONS)
    trials = [
        Trial(Rig(indicator, fields=fields, photons=photons), choice, seconds, seed)
        for indicator, (fields, seconds), seed, choice, photons in order
    ]
    with show_progress() as progress:
        records = measure_trials(trials, workers=workers, folder=folder, progress=progress)
    by_scan: dict[tuple[Rig, ScanChoice], list[dict]] = {}
    for trial, record in zip(trials, records, strict=True):
        by_scan.setdefault((trial.rig, trial.choice), []).append(record)
    cases: Cases = {}
    for (rig, choice), own in by_scan.items():
        outlook = Outlook.gather(choice, rig.frame_rate_hz(choice.lines(rig)), own)
        cases.setdefault((rig.indicator, rig.photons, rig.fields), []).append(outlook)
    return cases


def advised(case: list[Outlook]) -> ScanChoice | None:
    return best.choice if (best := recommend(case[0], case)) else None


def label(choice: ScanChoice | None) -> str:
    if choice is None:
        return "none works"
    return NAMES[choice.kind] + f" {choice.speedup:g}×" * choice.is_sparse


def figures(case: list[Outlook], name: str, style: str) -> str:
    values = (outlook.mean(name) for outlook in case)
    return " / ".join("–" if value is None else format(value, style) for value in values)


def tabulate(cases: Cases) -> str:
    styles = {"cells_recovered": ".0%", "true_r": ".2f", "spike_r": ".2f", "spikes_found": ".0%"}
    styles |= {"spikes_false": ".0%", "timing_ms": ".1f", "pair_error": ".2f"}
    rows = [["Indicator", "Photons", "Fields", "Advice", *styles], ["---"] * (4 + len(styles))]
    for key, case in cases.items():
        entries = [figures(case, name, style) for name, style in styles.items()]
        rows.append([*map(str, key), label(advised(case)), *entries])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def draw(cases: Cases) -> Figure:
    figure = Figure(figsize=(13.5, 1.4 + 0.75 * len(INDICATORS)))
    panels = figure.subplots(1, len(PHOTONS), sharey=True)
    for panel, photons in zip(panels, PHOTONS, strict=True):
        for (y, indicator), (x, fields) in itertools.product(
            enumerate(INDICATORS), enumerate(SECONDS_BY_FIELDS)
        ):
            case = cases[indicator, photons, fields]
            best = advised(case)
            kind = best and best.kind
            panel.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, fc=COLOURS[kind], ec="#c5cbd4"))
            panel.text(x, y - 0.27, label(best), ha="center", va="center", fontweight="bold")
            text = f"cells {figures(case, 'cells_recovered', '.0%')}\n"
            text += f"spike_r {figures(case, 'spike_r', '.2f')}"
            panel.text(x, y + 0.15, text, ha="center", va="center", fontsize=8)
        labels = [
            f"{fields} field{'s' * (fields > 1)}\n"
            + " / ".join(f"{each.frame_rate_hz:.3g}" for each in cases[indicator, photons, fields])
            + " Hz"
            for fields in SECONDS_BY_FIELDS
        ]
        panel.set_xticks(range(len(labels)), labels)
        panel.set_yticks(range(len(INDICATORS)), INDICATORS)
        panel.set(xlim=(-0.5, len(labels) - 0.5), ylim=(len(INDICATORS) - 0.5, -0.5))
        panel.set_title(f"{photons} photons a pixel")
        panel.tick_params(length=0, labelcolor=INK)
        panel.spines[:].set_visible(False)
    title = "The recommended scan, with figures for " + " / ".join(map(label, CHOICES))
    figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
    return figure


def main(folder: str, workers: str = "1") -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    cases = measure(Path(folder), int(workers))
    print(tabulate(cases))
    with report_style():
        draw(cases).savefig(Path(folder) / "forecast-map.png", dpi=100)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
