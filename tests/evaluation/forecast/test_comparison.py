import numpy as np
import pytest

from nora.evaluation.forecast.comparison import Outlook, recommend
from nora.evaluation.forecast.rig import ORDINARY, Rig, ScanChoice
from nora.report.forecast.text import advise

# The tissues differ far more than the choices do.
USUAL = {
    "cells_recovered": [0.3, 0.5, 0.7],
    "true_r": [0.5, 0.6, 0.8],
    "spikes_found": [0.3, 0.5, 0.7],
    "spike_r": [0.3, 0.5, 0.7],
    "spikes_false": [0.1, 0.1, 0.1],
    "timing_ms": [20, 30, 40],
    "pair_error": [0.1, 0.1, 0.2],
}
NORA, LENSES, CROPPED = (
    ScanChoice("nora", 8),
    ScanChoice("nora", 8, lenses=True),
    ScanChoice("cropped", 8),
)
FIXED = ScanChoice("fixed", 8)
HOPELESS = {"cells_recovered": -0.3, "spikes_found": -0.3}


def outlook(choice, **changes):
    by_seed = {name: np.add(values, changes.get(name, 0.0)) for name, values in USUAL.items()}
    return Outlook(choice, Rig().frame_rate_hz(choice.lines(Rig())), by_seed)


@pytest.mark.parametrize(
    ("changes", "standing"),
    [
        ({"spike_r": [0.08, 0.1, 0.12]}, "wins"),
        ({"spike_r": 0.04}, "ties"),  # too small to matter
        ({"spike_r": [-0.01, 0.3, 0.3]}, "ties"),  # not with every seed
        ({"spike_r": [0.01, 0.01, 0.3]}, "ties"),  # within the spread
        ({"spike_r": [np.nan, np.nan, 0.3]}, "ties"),  # no spread to go by
        ({"spike_r": 0.1, "true_r": -0.1}, "ties"),
        ({"spike_r": 0.1, "pair_error": 0.1}, "ties"),
        ({"timing_ms": -15}, "ties"),
        ({"true_r": -0.05}, "loses"),
    ],
)
def test_only_a_clear_gain_without_a_loss_wins(changes, standing):
    assert outlook(NORA, **changes).against(outlook(ORDINARY)) == standing


@pytest.mark.parametrize(
    ("ordinary", "cropped", "plain", "lenses", "best", "words"),
    [
        ({}, {}, {}, {}, ORDINARY, "Keep the ordinary scan. Neither fixed rows nor a comb"),
        ({}, {}, {"timing_ms": -15}, {"true_r": -1}, ORDINARY, "to 15.0 ms against 30.0"),
        ({"true_r": 0.1}, {}, {}, {}, ORDINARY, "true_r of 0.73 against 0.63"),
        ({}, {"spike_r": 0.2}, {}, {}, ORDINARY, "If a strip of 64 rows"),
        ({}, {}, {"spike_r": 0.1}, {}, NORA, "at 198 Hz in place of 30. Compared"),
        ({}, {}, {"true_r": 0.1}, {"true_r": 0.11}, NORA, "needs no lenses"),
        ({}, {}, {"true_r": 0.1}, {"true_r": 0.15}, LENSES, "needs the cylindrical lenses"),
        (HOPELESS, {}, HOPELESS, HOPELESS, CROPPED, "Crop the ordinary scan to 64 rows"),
        (HOPELESS, HOPELESS, {"pair_error": 0.2}, HOPELESS, NORA, "in doubt"),
        (HOPELESS, HOPELESS, HOPELESS, HOPELESS, None, "No choice works"),
    ],
)
def test_the_advice_names_the_choice_and_its_reason(ordinary, cropped, plain, lenses, best, words):
    changes = {ORDINARY: ordinary, CROPPED: cropped, NORA: plain, LENSES: lenses}
    outlooks = [outlook(choice, **own) for choice, own in changes.items()]
    assert getattr(recommend(outlooks[0], outlooks), "choice", None) == best
    assert words in advise(Rig(), outlooks)


@pytest.mark.parametrize(
    ("fixed", "comb", "best", "words"),
    [
        ({"true_r": 0.1}, {"true_r": 0.12}, FIXED, "NORA 8x, is not clearly better"),
        ({"true_r": 0.1}, {"true_r": [0.05, 0.2, 0.2]}, FIXED, "only a change of settings"),
        ({"true_r": 0.02}, {"true_r": 0.04}, FIXED, "in doubt"),
        ({"true_r": 0.1}, {"true_r": 0.2}, NORA, "Compared with fixed rows 8x"),
        ({"true_r": -0.1, "spike_r": 0.01}, {"spike_r": 0.1}, NORA, "Use NORA 8x"),
        ({"true_r": 0.1}, {"true_r": -0.1}, FIXED, "Use fixed rows 8x, at 198 Hz"),
        ({"true_r": 0.02}, {}, ORDINARY, "Keep the ordinary scan"),
    ],
)
def test_a_tie_goes_to_the_choice_that_changes_the_microscope_least(fixed, comb, best, words):
    # Rows this far apart are poor, but so erratic that nothing is ahead of them with every seed.
    erratic = {"true_r": [-0.5, -0.5, 0.3]}
    changes = {
        ORDINARY: {},
        CROPPED: {},
        NORA: comb,
        ScanChoice("fixed", 16): erratic,
        FIXED: fixed,
    }
    outlooks = [outlook(choice, **own) for choice, own in changes.items()]
    assert recommend(outlooks[0], outlooks).choice == best
    assert words in advise(Rig(), outlooks)


def test_the_comb_must_beat_every_speedup_of_fixed_rows_that_wins():
    slower = {"spike_r": 0.1, "cells_recovered": 0.2}
    changes = {ORDINARY: {}, CROPPED: {}, ScanChoice("fixed", 4): slower}
    changes |= {FIXED: {"spike_r": 0.16, "cells_recovered": 0.12}, NORA: slower | {"spike_r": 0.17}}
    outlooks = [outlook(choice, **own) for choice, own in changes.items()]
    assert outlooks[-1].beats(outlooks[2])
    assert recommend(outlooks[0], outlooks).choice == FIXED


def test_spikes_that_are_found_by_chance_do_not_make_a_choice_work():
    assert outlook(NORA, cells_recovered=-0.3).works
    assert not outlook(NORA, cells_recovered=-0.3, spikes_false=0.6).works
