"""`nora evaluate` for a cells file."""

from pathlib import Path

from nora.cli.console import answer, answer_json, say, show_progress


def evaluate_cells(
    path: Path,
    truth: Path,
    *,
    report: Path | None,
    as_json: bool,
    overwrite: bool,
    **unused: object,
) -> None:
    """Score the cells. `unused` holds the options that only a movie takes, by name."""
    from nora.core.errors import NoraError
    from nora.evaluation.cell_scores import score_cells
    from nora.evaluation.verdicts.cells import judge_cells
    from nora.io.access.reading import existing_path
    from nora.io.cells import read_cells
    from nora.io.files.simulation import is_simulation_file, open_simulation
    from nora.report.cells.summary import describe_cell_scores

    if given := [
        name for name, value in unused.items() if value is not None and value is not False
    ]:
        raise NoraError(f"{path} holds cells, and --{given[0]} applies to a movie; leave it out.")
    if not is_simulation_file(existing_path(truth)):
        raise NoraError(
            f"Cells are scored against the true cells, which {truth} does not hold; give the file "
            "from nora simulate in which they were found."
        )
    cells, simulation = read_cells(path), open_simulation(truth)
    scores = score_cells(cells, simulation)
    if report:
        from nora.report.cells.page import write_cells_report

        with show_progress() as progress:
            write_cells_report(
                report,
                cells,
                title=f"{path.name} against {truth.name}",
                scores=scores,
                provenance={"simulation": simulation.settings},
                overwrite=overwrite,
                progress=progress,
            )
    verdict = judge_cells(cells, scores)
    if as_json:
        answer_json({"verdict": verdict.to_dict(), **scores.to_dict()})
    else:
        answer(describe_cell_scores(scores, verdict))
    if report:
        say(f"Wrote {report}.")
