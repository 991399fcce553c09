"""The colours and names that the experiments' figures share."""

from nora.evaluation.experiments import paper
from nora.report.style import COLOURS

_METHOD_COLOURS = {
    paper.TRUTH: COLOURS["truth"],
    paper.CONVENTIONAL: COLOURS["conventional"],
    paper.PROTOCOL: "#b8337a",
    paper.DEFAULT: COLOURS["reconstruction"],
    "Interpolation": COLOURS["interpolation"],
}


def method_colour(label: str) -> str:
    """Return the colour of the method that `label` names before its first comma."""
    return _METHOD_COLOURS[label.partition(",")[0]]
