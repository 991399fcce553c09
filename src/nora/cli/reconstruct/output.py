"""What `nora reconstruct` writes and says besides the movie."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nora.core.arrays import Array
    from nora.pipeline.result import Result


def field_paths(path: Path | None, fields: int) -> list[Path]:
    """Return an output's name for each field, or none if it is not asked for."""
    if path is None or fields == 1:
        return [path] if path else []
    return [tagged_path(path, f"field{field}") for field in range(fields)]


def tagged_path(path: Path, tag: str) -> Path:
    """Return `path` with `_tag` before its extension."""
    suffix = "".join(path.suffixes[-2:]) if path.stem.lower().endswith(".ome") else path.suffix
    return path.parent / f"{path.name.removesuffix(suffix)}_{tag}{suffix}"


def save_shifts(result: "Result", path: Path, *, overwrite: bool) -> None:
    """Write the shifts as CSV, with the frames counted from the first that is output."""
    import numpy as np

    from nora.io.access.atomic import atomic_output

    frames = np.arange(result.scan.frames)
    shifts = np.full((len(frames), 2), np.nan) if result.shifts is None else result.shifts
    columns = {"frame": frames, "rows_px": shifts[:, 0], "columns_px": shifts[:, 1]}
    if result.depth_um is not None:
        columns["depth_um"] = result.depth_um
    with atomic_output(path, overwrite=overwrite) as draft:
        table, style = np.column_stack(list(columns.values())), "%d" + ",%.3f" * (len(columns) - 1)
        np.savetxt(draft, table, style, header=",".join(columns), comments="")


def describe_depth(depth_um: "Array") -> str:
    """Return a line on the motion in depth that was corrected."""
    import numpy as np

    if not len(known := depth_um[np.isfinite(depth_um)]):
        return "Depth: no frame lay within the stack."
    return f"Depth: {known.std():.2f} um RMS, from {known.min():+.1f} to {known.max():+.1f} um."


def summarise(result: "Result", path: Path) -> str:
    """Return a few lines on the movie at `path`, and on how far it can be trusted."""
    from nora.diagnostics.without_truth import judge_record

    frames, height, width = result.movie.shape
    lines = [f"Wrote {path}: {frames} frames of {height} x {width}."]
    batches = result.details.get("batches", [result.details])
    if solves := [batch for batch in batches if "gap" in batch]:
        lines.append(_describe_solves(solves))
    if result.shifts is not None and not result.shifts.any():
        lines.append("Motion: none, or too little to undo.")
    elif result.shifts is not None:
        distances = (result.shifts**2).sum(axis=1) ** 0.5
        typical = float((distances**2).mean() ** 0.5)
        lines.append(f"Motion: {typical:.2f} px RMS, {distances.max():.1f} px at most.")
    if result.depth_um is not None:
        lines.append(describe_depth(result.depth_um))
    if result.flagged is not None and result.flagged.any():
        lines.append(
            f"Flagged: {result.flagged.sum()} lines that show no tissue, in "
            f"{result.flagged.any(axis=1).sum()} frames."
        )
    if (check := result.check) is not None:
        lines.append(
            f"Held-out check on {check.lines} lines: {check.explained:.0%} of the activity is "
            f"predicted (mean square error {check.error:.4g}, against {check.mean_image_error:.4g} "
            f"for the mean image and {check.noise_floor:.4g} for noise alone)."
        )
    verdict = judge_record(result.provenance, result.scan)
    lines.append(
        f"{verdict.headline} {verdict.advice}" if verdict.level == "bad" else verdict.headline
    )
    return "\n".join(lines)


def _describe_solves(solves: list[dict[str, Any]]) -> str:
    stops = Counter(solve["stop"] for solve in solves)
    counted = [f"{stop} in {count} of {len(solves)} batches" for stop, count in stops.items()]
    outcome = ", ".join(counted if len(solves) > 1 else stops)
    formats = {"rank": "d", "lam": ".4g", "objective": ".6g", "gap": ".2g", "residual": ".6g"}
    figures = []
    for name, style in formats.items():
        if values := sorted(solve[name] for solve in solves if solve.get(name) is not None):
            ends = dict.fromkeys(format(value, style) for value in (values[0], values[-1]))
            figures.append(f"{name} {' to '.join(ends)}")
    return f"Solver: {outcome}; {', '.join(figures)}."
