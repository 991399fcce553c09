import warnings

import numpy as np
import pytest
from scipy import ndimage

import nora
from nora.core.compute.kernels import use_threads
from nora.core.operator import ScanOperator
from nora.core.records.series import SERIES
from nora.estimators.cells.model import CellModel
from nora.evaluation.cell_scores import score_cells


@pytest.fixture(scope="module")
def case(painted):
    painting = painted.paint()
    painting.scan = nora.subsample(painted.record(painting), 8)
    painting.given = nora.find_cells(painting.scan, painting.masks)
    return painting


def partners(cells, masks):
    """The accepted cell that overlaps each mask most, and by what cosine."""
    profiles = cells.profiles.toarray() * cells.accepted[:, None]
    flat = masks.reshape(len(masks), -1)
    norms = np.outer(np.sqrt(flat.sum(axis=1)), np.linalg.norm(profiles, axis=1) + 1e-9)
    cosines = flat @ profiles.T / norms
    return cosines.argmax(axis=1), cosines.max(axis=1)


def test_finds_each_cell_once_with_its_activity(case, painted):
    cells = nora.find_cells(case.scan)
    found, cosines = partners(cells, case.masks)
    assert cosines.min() > 0.85
    assert cells.accepted.sum() == len(case.masks)
    assert set(cells.kinds[found]) == {"soma"}
    assert painted.correlations(cells.traces[found], case.own).min() > 0.93
    assert cells.check.explained > 0.6


def test_every_series_means_what_it_says(case):
    cells, own = case.given, case.own
    np.testing.assert_array_equal(cells.profiles.toarray(), case.masks.reshape(5, -1))
    np.testing.assert_allclose(cells.decay_frames, 12, rtol=0.3)
    crossed = case.masks.any(axis=2)[:, case.scan.rows].any(axis=2)
    assert np.isnan(cells.raw[~crossed]).all()
    for raw, truth in zip(cells.raw, own, strict=True):
        seen = np.isfinite(raw)
        assert np.polyfit(truth[seen], raw[seen], 1)[0] == pytest.approx(1, abs=0.15)
    misses = cells.traces - own
    assert np.mean(abs(misses - misses.mean(axis=1, keepdims=True)) < 2 * cells.errors) > 0.9
    assert np.median(cells.errors) < 0.15 * 30
    under = np.einsum("tyx,cyx->ct", case.clean, case.masks) / case.masks.sum(axis=(1, 2))[:, None]
    assert np.sqrt(np.mean((cells.traces + cells.neuropil - under) ** 2)) < 0.1 * under.mean()
    # A spike adds 30 photons to the 40 that lie under a cell at rest.
    assert np.polyfit(own.ravel(), cells.dff.ravel(), 1)[0] == pytest.approx(1 / 40, rel=0.2)
    near = ndimage.maximum_filter1d(case.spikes, 5, axis=1)
    assert near[cells.events > 0].all()
    assert ndimage.maximum_filter1d(cells.events > 0, 5, axis=1)[case.spikes].mean() > 0.85
    assert np.median(cells.events[cells.events > 0]) == pytest.approx(30, rel=0.2)
    assert cells.snr.min() > 5


@pytest.mark.filterwarnings("ignore:No activity")
@pytest.mark.parametrize("bleached", [0.0, 0.4])
def test_noise_and_bleaching_are_no_activity(painted, bleached):
    painting = painted.paint(size=0.0)
    bleaching = (1 - bleached) ** np.linspace(0, 1, 500)
    scan = nora.subsample(painted.record(painting, bleaching[:, None, None]), 8)
    cells = nora.find_cells(scan, painting.masks)
    assert not cells.events.any()
    assert abs(cells.dff).max() < 0.1
    np.testing.assert_allclose(cells.traces[:, -1] / cells.traces[:, 0], bleaching[-1], atol=0.1)


@pytest.mark.filterwarnings("ignore:No activity")
def test_a_field_of_noise_has_no_cells():
    cells = nora.find_cells(nora.subsample(np.random.default_rng(0).poisson(20, (200, 40, 40)), 5))
    assert not cells.accepted.any()
    assert not cells.events.any()


def test_a_dimming_indicator_with_one_frame_spikes(painted):
    painting = painted.paint(frames=600, decay=0.7, size=-0.6, rate=0.04, light=150.0)
    cells = nora.find_cells(nora.subsample(painted.record(painting), 5), painting.masks)
    assert cells.polarity == -1
    assert np.median(cells.decay_frames) < 1.2
    assert painted.correlations(cells.traces, painting.own).min() > 0.85
    assert (cells.events > 0)[painting.spikes].mean() > 0.8
    assert painting.spikes[cells.events > 0].mean() > 0.95


def test_a_neighbour_that_is_left_out_stays_out_of_the_trace(painted):
    painting = painted.paint(centres=[(28, 24), (28, 31), (10, 45)])
    cells = nora.find_cells(nora.subsample(painted.record(painting), 6), painting.masks[:1])
    assert len(cells) == 1
    design = np.c_[painting.own[:2].T, np.ones(500)]
    own, neighbour, _ = np.linalg.lstsq(design, cells.traces[0])[0]
    assert own > 0.8
    assert abs(neighbour) < 0.07  # a mask's mean would take a quarter


@pytest.mark.filterwarnings("ignore:The tilted lines")
def test_cells_of_an_ordinary_recording_serve_a_shifted_tilted_blurred_scan(painted):
    first, second = painted.paint(frames=150, rate=0.03), painted.paint()
    known = nora.find_cells(painted.record(first))
    rows = np.random.default_rng(0).uniform(0, 7, (500, 1)) + 7 * np.arange(8) - 0.5
    plan = nora.Scan(np.ones((500, 8, 56)), rows, 56, 3.0, tilt=5.0)
    lines = ScanOperator(plan).forward(np.roll(second.clean, (3, -2), axis=(1, 2)))

    cells = nora.find_cells(plan.replace(lines=second.rng.poisson(lines)), known)

    np.testing.assert_array_equal(cells.ids, known.ids[known.accepted])
    np.testing.assert_allclose(cells.provenance["details"]["profile_offset_px"], (3, -2), atol=0.5)
    found, cosines = partners(cells, np.roll(second.masks, (3, -2), axis=(1, 2)))
    assert cosines.min() > 0.85
    assert painted.correlations(cells.traces[found], second.own).min() > 0.9


def test_units_offset_and_threads_change_nothing(case):
    scan = case.scan.replace(lines=case.scan.lines[:] * 1e-3 + 30)
    with use_threads(3):
        cells = nora.find_cells(scan, case.masks)
    with use_threads(1):
        np.testing.assert_array_equal(nora.find_cells(scan, case.masks).traces, cells.traces)
    ours, theirs = (x - x.mean(axis=1, keepdims=True) for x in (cells.traces, case.given.traces))
    assert np.std(1e3 * ours - theirs) < 0.05 * theirs.std()
    assert np.std(cells.dff - case.given.dff) < 0.3 * case.given.dff.std()


def test_simulated_cortex_in_motion():
    simulation = nora.simulate("small", size=96, frames=600, speedup=12, axial_motion=0, seed=4)
    with warnings.catch_warnings(action="error"):
        cells = nora.find_cells(simulation.scan, simulation, reference=simulation.truth.mean_image)
    figures = score_cells(cells, simulation).figures
    assert figures["true_r"] > 0.78
    assert 0.85 < figures["within_two_errors"] < 0.995


def test_a_saved_file_holds_everything(case, tmp_path):
    case.given.save(tmp_path / "cells.h5")
    cells = nora.open_cells(tmp_path / "cells.h5")
    for name in SERIES:
        np.testing.assert_array_equal(getattr(cells, name), getattr(case.given, name))
    assert cells.check == case.given.check
    for name, array in CellModel.from_arrays(cells.model).to_arrays().items():
        np.testing.assert_array_equal(array, case.given.model[name])


def test_bad_input_is_named(case):
    for scan, arguments, cause in [
        (case.scan.window(0, 10), {}, "has 10 frames"),
        (case.scan, {"reference": case.clean[0][:50]}, "at the same size"),
        (case.scan, {"profiles": case.masks[:, :50]}, "50 x 56"),
        (np.zeros((100, 20, 20)), {}, "dark or constant"),
    ]:
        with pytest.raises(nora.NoraError, match=cause):
            nora.find_cells(scan, **arguments)
    wrong = np.random.default_rng(0).random((56, 56))
    with pytest.warns(nora.NoraWarning, match="does not match the scan"):
        nora.find_cells(case.scan.window(0, 200), case.masks, reference=wrong)


def test_voltage_spikes_are_found_beneath_a_stronger_drift_in_depth():
    simulation = nora.simulate("voltage", size=112, frames=2400, seed=31)
    with warnings.catch_warnings(action="ignore", category=nora.NoraWarning):
        cells = nora.find_cells(simulation.scan, simulation, reference=simulation.truth.mean_image)
    assert cells.provenance["details"]["activity_decay_frames"] > 100
    assert np.median(cells.decay_frames) < 4
    figures = score_cells(cells, simulation).figures
    assert figures["event_f1"] > 0.7
    assert figures["events_invented"] < 0.05
