"""The verdict that needs no truth, against the true quality of seeded simulations.

python benchmarks/verdict.py EVIDENCE.jsonl

Each run's evidence is added to the file, and runs that are there already are not repeated, so a
change of the limits is tested in a second. Limits are set on the first half of the specimens, and
reported on the second.
"""

import json
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import nora
from nora.diagnostics.coverage import check_coverage
from nora.diagnostics.limits import FIGURES, grade_figures, worst
from nora.diagnostics.record import stored_check, stored_findings
from nora.diagnostics.without_truth import judge_record

RECORDED = "check", "warnings", "diagnostics", "details"
SIZE, FRAMES, RUNS_A_SPECIMEN = 112, 420, 9
# An indicator, with its frame rate in Hz and its bursts a second.
ACTIVITIES = (
    ("naomi_gcamp6f", 30, 0.4),
    ("gcamp6s", 30, 0.3),
    ("gcamp6f", 60, 0.8),
    ("jgcamp8m", 100, 1.5),
    ("jgcamp8s", 30, 0.5),
    ("jgcamp8f", 30, 0.5),
    ("voltage", 600, 8),
)
SPEEDUPS = 4, 6, 8, 10, 14, 20, 28
POWERS_MW = 50, 80, 120, 180, 250
MOTIONS = {"none": {"motion": 0}, "plane": {"axial_motion": 0}, "depth": {}}
TROUBLES = "gain steps", "wave", "stimulus", "dark start", "ripple", "line offset"
MISTAKES = "blur x10", "blur x2", "no tilt", "two fields", "late schedule", "dropped frame"
LEVELS = "good", "caution", "unknown", "bad"


def draw(specimen: int, run: int) -> dict:
    """Five runs in nine are as they should be, two have a trouble and two a mistake."""
    rng = np.random.default_rng([specimen, run])
    kinds = {5: TROUBLES, 6: TROUBLES, 7: MISTAKES, 8: MISTAKES}.get(run, ("none",))
    fault = kinds[(2 * (specimen // 2) + run) % len(kinds)]
    return {
        "speedup": int(rng.choice(SPEEDUPS)),
        "power_mw": int(rng.choice(POWERS_MW)),
        "motion": str(rng.choice(list(MOTIONS), p=[0.3, 0.55, 0.15])),
        "ramp": bool(fault == "no tilt" or rng.random() < 0.2),
        "fault": fault,
    }


def spoil(scan: nora.Scan, fault: str):
    """Return the scan as it is given to `reconstruct`, and how to see the cells in its movie."""
    lines, time, column = scan.lines[:], np.arange(FRAMES), np.arange(SIZE)
    if fault in ("gain steps", "wave"):
        age = np.maximum(time[:, None] - FRAMES // 2 - column / 4, 0)
        wave = 1 + 4 * (1 - np.exp(-age / 2)) * np.exp(-age / 15)
        steps = np.repeat([1, 0.7, 1.3, 0.8, 1.1, 0.6], FRAMES // 6)[:, None]
        gain = (wave if fault == "wave" else steps)[:, None, :]
        return scan.replace(lines=lines * gain), lambda movie: movie / gain
    if fault in ("stimulus", "dark start"):
        hit = time % 30 == 15 if fault == "stimulus" else time < 20
        noise = np.random.default_rng(0).normal(size=lines[hit].shape)
        lines[hit] = 2 * lines.max() if fault == "stimulus" else lines.min() * (0.2 + 0.02 * noise)
        clear = time[~hit][np.searchsorted(time[~hit], time)]
        return scan.replace(lines=lines), lambda movie: movie[clear]
    if fault == "two fields":
        lines[1::2] = lines[1::2, :, ::-1].copy()
    elif fault == "dropped frame":
        lines[FRAMES // 2 : -1] = lines[FRAMES // 2 + 1 :].copy()
    elif fault == "ripple":
        phase = np.random.default_rng(0).uniform(0, 2 * np.pi, (*lines.shape[:2], 1))
        lines = lines + 0.3 * lines.mean() * np.sin(2 * np.pi * column / 9 + phase)
    changes = {
        "blur x10": {"blur": 32},
        "blur x2": {"blur": 6.5},
        "no tilt": {"tilt": 0},
        "late schedule": {"rows": np.roll(scan.rows, 1, axis=0)},
    }
    return scan.replace(lines=lines, **changes.get(fault, {})), lambda movie: movie


def gather_evidence(specimen: nora.Specimen, drawn: dict) -> dict:
    simulation = specimen.simulate(
        **{name: drawn[name] for name in ("speedup", "power_mw", "ramp")},
        **MOTIONS[drawn["motion"]],
        line_offset_px=2.0 * (drawn["fault"] == "line offset"),
    )
    scan, restore = spoil(simulation.scan, drawn["fault"])
    result = nora.reconstruct(scan)
    evaluation = nora.evaluate(restore(result.movie[:]), simulation, baselines=False)
    return {
        "record": {name: result.provenance[name] for name in RECORDED},
        "coverage": check_coverage(scan).level,
        "cells": len(evaluation.cell_ids),
        "figures": {name: evaluation.figures[name] for name in FIGURES},
    }


def run_missing(path: Path) -> list[dict]:
    runs = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    done = {(run["specimen"], run["run"]) for run in runs}
    for seed in range(2 * len(ACTIVITIES)):
        missing = [run for run in range(RUNS_A_SPECIMEN) if (seed, run) not in done]
        if not missing:
            continue
        indicator, rate_hz, bursts_hz = ACTIVITIES[seed // 2]
        activity = {"indicator": indicator, "frame_rate_hz": rate_hz, "burst_rate_hz": bursts_hz}
        specimen = nora.Specimen(size=SIZE, frames=FRAMES, seed=100 + seed, **activity)
        for run in missing:
            drawn = {"specimen": seed, "run": run, "indicator": indicator} | draw(seed, run)
            runs.append(drawn | gather_evidence(specimen, drawn))
            with path.open("a") as file:
                print(json.dumps(runs[-1], default=float), file=file)
    return runs


def true_level(run: dict) -> str:
    return worst(grade_figures(run["figures"]).values())


def verdict_level(run: dict) -> str:
    level = judge_record(run["record"] | {"scan": {"frames": FRAMES}}).level
    return level if run["coverage"] == "good" else worst([level, run["coverage"]])


def print_table(title: str, runs: list[dict]) -> None:
    counts = Counter((true_level(run), verdict_level(run)) for run in runs)
    print(f"\n{title}: {len(runs)} runs\n")
    print("| The truth says | " + " | ".join(f"Verdict {level}" for level in LEVELS) + " |")
    print("|---" * (len(LEVELS) + 1) + "|")
    for true in ("good", "caution", "bad"):
        print(f"| {true} | " + " | ".join(str(counts[true, level]) for level in LEVELS) + " |")
    for true, level in (("bad", "good"), ("good", "bad")):
        total = sum(counts[true, other] for other in LEVELS)
        share = counts[true, level] / max(total, 1)
        print(f"Called {level} where it is {true}: {counts[true, level]} of {total} ({share:.0%})")


def print_evidence(runs: list[dict]) -> None:
    """List the evidence by the true level, to set the limits by."""
    print("First half, as held-out share / transient evidence / length in decays:")
    for level in ("good", "caution", "bad"):
        records = [run["record"] for run in runs if true_level(run) == level]
        for record in sorted(records, key=lambda each: each["details"]["transient_evidence"]):
            details, share = record["details"], stored_check(record).explained
            decays = FRAMES / details["activity_decay_frames"]
            warned = worst(finding.level for finding in stored_findings(record))
            print(
                f"{level:>8}  {share:.2f} / {details['transient_evidence']:.2f} / {decays:.0f}"
                f"{'' if warned == 'good' else f'  warned: {warned}'}"
            )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", nora.NoraWarning)
    scored = [run for run in run_missing(Path(sys.argv[1])) if run["cells"]]
    first, second = ([run for run in scored if run["specimen"] % 2 == half] for half in (0, 1))
    print_evidence(first)
    print_table("First half, on which the limits were set", first)
    print_table("Second half", second)
