import json
import runpy

import numpy as np
import pytest
from scipy import ndimage

import nora
from nora.core.movie import ArrayMovie
from nora.estimators.interpolation import Interpolated, Interpolation
from nora.evaluation.comparison import Subject
from nora.evaluation.scoring import score_movies
from nora.evaluation.truth.reference import SimulatedReference
from nora.evaluation.verdicts.movie import judge


@pytest.fixture(scope="module")
def simulation():
    return nora.simulate("small", size=96, frames=240, burst_rate_hz=1.0, seed=0)


@pytest.fixture(scope="module")
def scorer(shared):
    return runpy.run_path(str(shared / "bench/score.py"))


def test_simulated_figures_agree_with_the_benchmarks_scorer(simulation, scorer):
    truth, clean = simulation.truth, simulation.truth.movie[:]
    movie = np.roll(ndimage.uniform_filter(truth.conventional[:], (5, 3, 3)), (3, -2), (1, 2))
    reference = SimulatedReference(simulation)
    scored = np.isin(np.arange(len(truth.traces)), reference.profiles.ids[reference.active])
    stored = {
        "mean": clean.mean(axis=0),
        "temporal": np.eye(len(clean), dtype="f4"),
        "spatial": clean - clean.mean(axis=0),
        "profiles": truth.profiles.toarray().reshape(-1, *clean.shape[1:]),
        "scored": scored,
        "traces": truth.traces[scored],
    }
    expected = scorer["score_simulated"](movie, stored)

    figures = score_movies(reference, {"it": ArrayMovie(movie)}, subpixel=False)["it"].figures

    figures["clean_r"] = figures["trace_r"]
    assert {name: figures[name] for name in expected} == pytest.approx(expected, abs=2e-4)


def test_recorded_figures_agree_with_the_benchmarks_scorer(shared, scorer):
    folder = shared / "bench/cortex"
    full, masks = nora.open_movie(folder / "full.tif")[:], np.load(folder / "truth.npz")["masks"]
    rows = np.loadtxt(folder / "real_comb_10.csv", delimiter=",")
    movie = Interpolated(nora.Scan(nora.open_movie(folder / "real_comb_10.tif"), rows, 160))[:]
    expected = scorer["score_real"](movie, full, masks)
    figures = nora.evaluate(movie, full, profiles=masks).figures
    assert figures["trace_r"] == pytest.approx(expected["full_r"], abs=1e-3)
    assert figures["pair_error"] == pytest.approx(expected["pair_error"], abs=1e-3)


def test_the_truth_scores_perfectly_and_above_both_baselines(simulation):
    evaluation = nora.evaluate(simulation.truth.movie, simulation)
    for name in ("trace_r", "activity_r2", "ssim", "transient_amplitude"):
        assert evaluation.figures[name] == pytest.approx(1)
    assert evaluation.figures["pair_error"] == evaluation.figures["invented_transients"] == 0
    conventional, plain = (evaluation.scores[name] for name in ("conventional", "interpolation"))
    assert 1 > conventional.figures["trace_r"] > plain.figures["trace_r"]
    assert judge(evaluation).level == "good"
    json.dumps(evaluation.to_dict(), allow_nan=False)

    clean, noisy = (m[:, 6:-6, 6:-6] for m in (simulation.truth.movie, conventional.movie))
    expected = 10 * np.log10(np.ptp(clean) ** 2 / np.mean((noisy - clean) ** 2))
    assert conventional.figures["psnr_db"] == pytest.approx(expected, abs=1e-3)


def test_median_traces_are_those_of_the_filtered_movie(simulation):
    from nora.estimators.pals.median import MedianFiltered

    reference, noisy = SimulatedReference(simulation), ArrayMovie(simulation.truth.conventional[:])
    plain = score_movies(reference, {"it": MedianFiltered(noisy)}, in_place=["it"])["it"]
    within = score_movies(reference, {"it": noisy}, in_place=["it"], median=True)["it"]
    np.testing.assert_allclose(within.traces, plain.traces, rtol=1e-5)


def test_a_perfect_movie_reaches_the_noise_ceiling_despite_dropped_rows(tissue):
    rng = np.random.default_rng(1)
    full = tissue.clean + 20 * rng.standard_normal(tissue.clean.shape, np.float32)
    full[rng.random(full.shape[:2]) < 0.01] = 0
    full[7, 20] = np.nan
    evaluation = nora.evaluate(tissue.clean, full, profiles=tissue.masks)
    assert evaluation.noise_ceiling.mean() < 0.92
    assert evaluation.figures["trace_r"] == pytest.approx(evaluation.noise_ceiling.mean(), abs=0.02)
    assert evaluation.figures["missed_transients"] == 0
    assert evaluation.reference.motion is None


def test_explained_activity_is_free_of_the_noise_that_the_scan_shares(tissue):
    soft = ndimage.gaussian_filter(tissue.clean, (0, 1.5, 1.5))
    full = soft + (tissue.noisy - tissue.clean)
    scan = nora.subsample(full, 4)
    halved = (soft + soft.mean(axis=0)) / 2
    np.put_along_axis(halved, scan.rows[:, :, None], scan.lines[:], axis=1)
    figures = nora.evaluate(halved, full, scan=scan, profiles=tissue.masks).figures
    assert figures["activity_r2"] == pytest.approx(0.75, abs=0.04)


def test_a_moving_recording_is_registered_and_so_is_a_movie_that_moves_with_it(tissue):
    shifts = np.random.default_rng(0).integers(-4, 5, (300, 2))
    full = np.array([np.roll(*pair, (0, 1)) for pair in zip(tissue.noisy, shifts, strict=True)])

    still = nora.evaluate(tissue.clean, full)
    assert np.ptp(still.reference.motion - shifts, axis=0).max() == 0
    assert len(still.cell_ids) == 9
    assert still.figures["trace_r"] > 0.98
    assert not still.scores["reconstruction"].registered

    assert nora.evaluate(full + 1, full).figures["trace_r"] == pytest.approx(1)


@pytest.mark.parametrize("pattern", ["comb", "random"])
def test_streamed_interpolation_equals_that_of_the_whole_scan(pattern):
    scan = nora.subsample(np.random.default_rng(0).random((1300, 20, 3)), 10, pattern)
    np.testing.assert_allclose(Interpolated(scan)[:], Interpolation().fit(scan).movie[:], atol=1e-5)


def test_a_binned_part_of_a_reconstruction_meets_the_same_part_of_the_truth(tissue):
    scan = nora.subsample(tissue.noisy, 1)
    result = nora.reconstruct(scan, Interpolation(), output_frames=(50, 251), bin_frames=3)
    evaluation = nora.evaluate(result, tissue.noisy, profiles=tissue.masks)
    for score in evaluation.scores.values():
        assert score.traces.shape == (9, 67)
        assert score.figures["trace_r"] == pytest.approx(1)


def test_mismatched_input_is_named(tissue, simulation):
    with pytest.raises(nora.NoraError, match=r"100 frames .* 300 frames"):
        nora.evaluate(tissue.clean[:100], tissue.noisy)
    with pytest.raises(nora.NoraError, match="scan that was cut from it"):
        nora.evaluate(tissue.clean, tissue.noisy, scan=simulation.scan)
    with pytest.raises(nora.NoraError, match="transposed"):
        nora.evaluate(tissue.clean[:, :60], tissue.noisy[:, :60].transpose(0, 2, 1))
    with pytest.raises(nora.NoraError, match="are the same"):
        nora.evaluate(tissue.noisy, tissue.noisy.copy())
    with pytest.raises(nora.NoraError, match="reconstruction first"):
        nora.evaluate(simulation, tissue.noisy)
    with pytest.raises(nora.NoraError, match="nothing but zeros"):
        nora.evaluate(tissue.clean, 0 * tissue.noisy)
    with pytest.raises(nora.NoraError, match="shifts for 3 frames"):
        nora.evaluate(Subject(ArrayMovie(tissue.clean), shifts=np.zeros((3, 2))), tissue.noisy)
