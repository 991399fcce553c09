import json

from nora.evaluation.phase_transition import TransitionGrid, measure_phase_transition
from nora.report.rig.phase_transition import draw_phase_transition


def test_recovery_works_well_below_the_count_of_unknowns_and_fails_above_it():
    grid = TransitionGrid(12, 8, 48, ranks=(1, 20, 24), speedups=(2,), trials=1)
    measured = json.loads(json.dumps(measure_phase_transition(grid), allow_nan=False))
    easy, hard, untried = (errors[0] for errors in measured["error"])
    assert easy < 1e-3 and hard > 0.1 and untried is None
    assert measured["highest_rank"] == [1]
    # 18 × (96 + 48 − 18) is the last count within the 2304 samples.
    assert measured["counting_rank"] == [18] and measured["visits_per_row"] == [24]
    drawn = draw_phase_transition(measured).axes[0].images[0].get_array()
    assert drawn[1, 0] == hard
