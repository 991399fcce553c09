"""The experiments' figures as Markdown tables."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from nora.evaluation.experiments import paper
from nora.evaluation.experiments.paper import MOVING, STILL, Row
from nora.evaluation.experiments.sweeps import SweepResult
from nora.evaluation.experiments.trial import Outcome
from nora.report.tables import FIGURE_STYLES

_EITHER_WAY = ("true_r", "trace_r", "pair_error")
_OWN_WAY = (
    *("invented_transients", "missed_transients", "transient_amplitude"),
    *("event_f1", "ssim", "image_error"),
)


def paper_tables(measured: Mapping[Row, Outcome]) -> str:
    """Return a table for still tissue and one for moving, and any warnings of the methods."""
    parts = [
        _describe_field(next(iter(measured.values())))
        + " Figures in brackets are after the median filter. Of the others, only those of the "
        "paper's protocol use it, and SSIM and the image's error never do. The conventional scan "
        "is perfectly registered in the plane, unless marked."
    ]
    for tissue in (STILL, MOVING):
        lines = []
        for row, outcome in measured.items():
            if row.tissue == tissue:
                plain, filtered = outcome.figures(False), outcome.figures(True)
                own = filtered if row.method == paper.PROTOCOL else plain
                both = [f"{_shown(n, plain[n])} ({_shown(n, filtered[n])})" for n in _EITHER_WAY]
                lines.append([row.label, *both, *(_shown(n, own[n]) for n in _OWN_WAY)])
        header = ["Movie", *(figure_title(name) for name in (*_EITHER_WAY, *_OWN_WAY))]
        parts += [f"## {tissue.capitalize()} tissue", _table(header, lines)]
    parts += _warnings((f"{row.label}, {row.tissue}", each) for row, each in measured.items())
    return "\n\n".join(parts)


def transition_table(measured: Mapping[str, Any]) -> str:
    """Return the table for what `measure_phase_transition` returned."""
    highest = [
        f"≥ {rank}" if rank == measured["ranks"][-1] else str(rank)
        for rank in measured["highest_rank"]
    ]
    lines = [
        ["Highest rank recovered", *highest],
        ["Rank with as many unknowns as samples", *map(str, measured["counting_rank"])],
        ["Rank from Theorem 1, with C = β = 1", *(f"{r:.2f}" for r in measured["theorem_rank"])],
        ["Visits to a row", *(f"{visits:.0f}" for visits in measured["visits_per_row"])],
    ]
    header = ["Speedup", *(f"{speedup:g}×" for speedup in measured["speedups"])]
    return f"## Phase transition\n\n{_table(header, lines)}"


def sweep_table(swept: SweepResult) -> str:
    """Return one sweep's table, and any warnings of the methods."""
    sweep, lines = swept.sweep, []
    values = [value_label(value) for value in sweep.values]
    for label in sweep.series:
        curves = [[_shown(n, value) for value in swept.figure(label, n)] for n in sweep.figures]
        lines.append([label, *(" / ".join(cell) for cell in zip(*curves, strict=True))])
    names = " / ".join(figure_title(name) for name in sweep.figures)
    parts = [
        f"## {sweep.title}",
        f"{_describe_field(next(iter(swept.outcomes.values()))[0])} Each entry is: {names}.",
        _table([sweep.setting, *values], lines),
    ]
    parts += _warnings(
        (f"{label}, at {value}", outcome)
        for label, outcomes in swept.outcomes.items()
        for value, outcome in zip(values, outcomes, strict=True)
    )
    return "\n\n".join(parts)


def figure_title(name: str) -> str:
    return FIGURE_STYLES[name][0]


def value_label(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def _describe_field(outcome: Outcome) -> str:
    tissue, activity = (outcome.record["simulation"][group] for group in ("tissue", "activity"))
    return (
        f"{activity['frames']} frames of {tissue['size']} × {tissue['size']} at "
        f"{activity['frame_rate_hz']:g} Hz, with {outcome.record['cells']} active cells."
    )


def _warnings(outcomes: Iterable[tuple[str, Outcome]]) -> list[str]:
    items = [
        f"- {label}: {warning}"
        for label, outcome in outcomes
        for warning in outcome.record.get("warnings", ())
    ]
    return ["The methods warned:", "\n".join(items)] if items else []


def _shown(name: str, value: float | None) -> str:
    return "–" if value is None else format(value, FIGURE_STYLES[name][1])


def _table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    rows = [f"| {' | '.join(cells)} |" for cells in (header, *lines)]
    return "\n".join([rows[0], "|---" * len(header) + "|", *rows[1:]])
