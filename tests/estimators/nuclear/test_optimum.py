import numpy as np
import pytest

from nora import Nuclear, Scan
from nora.estimators.nuclear import banded

LOPSIDED = np.array([0.1, 0.5, 0.3, 0.1])
TWO_D = np.array([[0.05, 0.1, 0.0], [0.1, 0.4, 0.15], [0.0, 0.15, 0.05]])
BLURS = {"none": 0.0, "gaussian": 2.0, "1-D": 3 * LOPSIDED, "2-D": TWO_D, "fast": LOPSIDED[None]}
SMALL = {"shape": (24, 10, 6), "lines": 4, "noise": 0.02}


def error(movie, truth):
    return np.linalg.norm(np.asarray(movie) - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("name", ["low_rank", "smoothing_dominates"])
def test_matches_tfocs(shared, name):
    case = np.load(shared / "optima" / f"{name}.npz")
    scan = Scan(case["lines"], case["rows"], int(case["height"]), case["kernel"])
    epsilon = float(case["epsilon"])
    fit = Nuclear(epsilon=epsilon, mu=float(case["mu"]), tol=1e-6).fit(scan)
    assert error(fit.movie, case["movie"]) < 1e-3
    assert fit.details["objective"] == pytest.approx(case["objective"], rel=1e-5)
    assert fit.details["gap"] <= 1e-6
    assert epsilon * (1 - 1e-5) < fit.details["residual"] <= epsilon
    assert not fit.warnings


@pytest.mark.parametrize("blur", BLURS.values(), ids=BLURS)
@pytest.mark.parametrize(("mu", "anchored"), [(0.0, False), (0.5, False), (0.5, True)])
def test_both_forms_match_a_dense_solver(low_rank_scan, dense, blur, mu, anchored):
    scan, truth = low_rank_scan(blur, repeats=True, **SMALL)
    lines = np.array(scan.lines)
    lines[3, 1], lines[7, 0, 2], lines[9, 3, 0] = 0, np.nan, np.inf
    scan = scan.replace(lines=lines)
    x0 = np.roll(truth, 1, axis=0).astype(np.float32) if anchored else None
    reference = dense(scan, mu, x0 if anchored else 0.0)
    optimum = reference.solve(0.15)
    residual, penalty = reference.residual(optimum), reference.penalty(optimum)

    penalised = Nuclear(lam=0.15, mu=mu, x0=x0, tol=1e-8).fit(scan)
    assert error(penalised.movie, optimum) < 1e-3
    assert penalised.details["objective"] == pytest.approx(residual**2 + 0.15 * penalty, rel=1e-6)
    assert penalised.details["rank"] == np.linalg.matrix_rank(optimum.reshape(24, -1), 1e-6)

    constrained = Nuclear(epsilon=residual, mu=mu, x0=x0, tol=1e-6).fit(scan)
    assert error(constrained.movie, optimum) < 1e-3
    assert constrained.details["objective"] == pytest.approx(penalty, rel=1e-5)
    assert constrained.details["lam"] == pytest.approx(0.15, rel=1e-2)
    assert penalised.warnings == constrained.warnings == ()


@pytest.mark.parametrize("mu", [0.0, 0.5])
@pytest.mark.parametrize("iterations", [1, 3, 6])
def test_an_early_stop_reports_its_movie_truly(low_rank_scan, dense, mu, iterations):
    scan, _ = low_rank_scan(**SMALL)
    reference = dense(scan, mu)

    def objective(movie):
        return reference.residual(movie) ** 2 + 0.15 * reference.penalty(movie)

    fit = Nuclear(lam=0.15, mu=mu, tol=1e-9, max_iterations=iterations).fit(scan)
    movie, details = np.asarray(fit.movie), fit.details
    assert details["residual"] == pytest.approx(reference.residual(movie), rel=1e-5)
    assert details["objective"] == pytest.approx(objective(movie), rel=1e-5)
    assert 0 < 1 - objective(reference.solve(0.15)) / objective(movie) <= details["gap"]
    assert (details["stop"], len(details["history"])) == ("iteration limit", iterations)
    assert "did not converge" in fit.warnings[0]


@pytest.mark.parametrize("blur", [0.0, 2.0, TWO_D], ids=["none", "gaussian", "2-D"])
@pytest.mark.parametrize("settings", [{"epsilon": 0}, {"lam": 1e-3}, {}], ids=str)
def test_recovers_a_noiseless_low_rank_movie(low_rank_scan, blur, settings):
    scan, truth = low_rank_scan(blur, shape=(100, 24, 24), rank=2)
    fit = Nuclear(**settings).fit(scan)
    assert error(fit.movie, truth) < 1e-3
    assert fit.details["converged"]


def test_continuation_repeats_with_the_last_solution(low_rank_scan, dense):
    scan, _ = low_rank_scan(**SMALL)
    optimum = 0.0
    for _ in range(3):
        optimum = dense(scan, 0.5, optimum).solve(0.15)
    fit = Nuclear(lam=0.15, mu=0.5, continuation=2, tol=1e-8).fit(scan)
    assert error(fit.movie, optimum) < 1e-3
    assert {entry["round"] for entry in fit.details["history"]} == {0, 1, 2}


def test_continuation_undoes_the_smoothing(low_rank_scan):
    scan, _ = low_rank_scan(**SMALL)
    unsmoothed = np.asarray(Nuclear(epsilon=0.5, tol=1e-6).fit(scan).movie)
    once, often = (
        Nuclear(epsilon=0.5, mu=2, continuation=rounds, tol=1e-6).fit(scan) for rounds in (0, 60)
    )
    assert error(once.movie, unsmoothed) > 0.05
    assert error(often.movie, unsmoothed) < 2e-3


def test_a_band_too_wide_to_factorise_gives_the_same_movie(low_rank_scan, monkeypatch):
    scan, _ = low_rank_scan(noise=0.02)
    direct = np.asarray(Nuclear(lam=0.3, tol=1e-6).fit(scan).movie)
    monkeypatch.setattr(banded, "_MAX_ENTRIES", 0)
    monkeypatch.delattr(banded.BandedRidge, "solve")
    assert error(Nuclear(lam=0.3, tol=1e-6).fit(scan).movie, direct) < 1e-4


def test_single_precision_comes_near_the_optimum(low_rank_scan):
    scan, _ = low_rank_scan(noise=0.05)
    optimum = Nuclear(lam=0.8, tol=1e-8).fit(scan)
    fit = Nuclear(lam=0.8).fit(scan)
    assert fit.details["objective"] == pytest.approx(optimum.details["objective"], rel=1e-3)
    assert error(fit.movie, np.asarray(optimum.movie)) < 2e-3
