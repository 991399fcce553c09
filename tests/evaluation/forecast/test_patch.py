from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

import nora
from nora.acquisition.schedules import nearest_rows
from nora.core.movie import ArrayMovie
from nora.evaluation.forecast.light import measure_photons
from nora.evaluation.forecast.patch import Patch, plan_sweep
from nora.evaluation.forecast.rig import ORDINARY, Rig, ScanChoice
from nora.evaluation.forecast.trial import Bench, Trial, score

RIG = Rig(height=256, width=256, pixel_size_um=2, fields=4, burst_rate_hz=1)


@pytest.fixture(scope="module")
def patch():
    return Patch(RIG, 6, seed=1)


def test_the_default_rig_has_a_resonant_scanners_timing():
    assert Rig().frame_rate_hz(512) == 15840 / (512 + 16)
    assert Rig(fields=4).frame_rate_hz(64) == 15840 / (4 * (64 + 16))
    assert Rig().dwell_us == pytest.approx((63.1 - 18) / 512, rel=0.01)


@pytest.mark.parametrize("mirror", ["ramp", "staircase"])
@pytest.mark.parametrize("speedup", [4, 6.5, 16])
def test_every_row_gets_its_share_of_the_lines_less_the_flyback(mirror, speedup):
    rig, choice = Rig(mirror=mirror), ScanChoice("nora", speedup)
    lines = choice.lines(rig)
    sweep = plan_sweep(rig, choice, 60, seed=0)
    light = np.bincount(nearest_rows(sweep.rows, 80).ravel()) * sweep.exposure / 60
    scanning = lines / (lines + lines % 2 + 16)
    np.testing.assert_allclose(light, 15840 * scanning / 512, rtol=0.02)
    # The beam takes as long over the patch as its share of the frame's lines does.
    first, last = sweep.times_s(np.array([0, 80]))[3]
    assert last - first == pytest.approx(80 / 512 * lines / 15840)
    assert first == pytest.approx(3 / rig.frame_rate_hz(lines))


def test_a_ramp_tilts_the_lines_and_a_crop_keeps_them_adjacent():
    def layout(choice, **rig):
        sweep = plan_sweep(Rig(**rig), choice, 1, 0)
        gaps = np.unique((np.diff(sweep.rows) % 80).round(6)).tolist()
        return gaps, round(sweep.tilt, 2), bool(np.ptp(sweep.rows, axis=0).any())

    assert layout(ScanChoice("nora", 8), mirror="staircase") == ([8], 0, True)
    assert layout(ScanChoice("nora", 8), mirror="ramp") == ([8], 5.7, True)  # 8 × 0.713
    assert layout(ScanChoice("fixed", 8), mirror="staircase") == ([8], 5.7, False)
    assert layout(ScanChoice("cropped", 8)) == ([1], 0, False)
    assert plan_sweep(Rig(), ScanChoice("cropped", 16), 1, 0).rows.shape == (330, 32)


def test_the_tissue_moves_and_its_guide_holds_the_whole_fields_light(patch):
    scan = patch.scan(plan_sweep(RIG, ORDINARY, 6, 0), lenses=False, photons=5)
    assert scan.guide[:].mean() / 100 == pytest.approx(5 * (256 / 40) ** 2, rel=0.03)
    still = Patch(replace(RIG, motion=0), 6, seed=1)
    resting = still.scan(plan_sweep(RIG, ORDINARY, 6, 0), lenses=False, photons=5)
    reference = patch.reference(5).ravel()
    sharp, smeared = (np.corrcoef(s.lines.mean().ravel(), reference)[0, 1] for s in (resting, scan))
    assert resting.guide is None and sharp > 0.95 > 0.9 > smeared


def test_the_photons_are_those_asked_for_and_lenses_keep_a_quarter(patch):
    def photons(choice, asked):
        scan = patch.scan(plan_sweep(RIG, choice, 6, 0), lenses=choice.lenses, photons=asked)
        return scan.lines[:].mean() / 100 - 0.05

    assert photons(ORDINARY, None) == pytest.approx(patch.photons, rel=0.02)
    assert photons(ORDINARY, 5) == pytest.approx(5, rel=0.02)
    assert photons(ScanChoice("nora", 4), 5) == pytest.approx(5, rel=0.02)
    assert photons(ScanChoice("nora", 4, lenses=True), 5) == pytest.approx(5 * 0.258, rel=0.04)


def perfect_cells(patch, sweep, kept):
    """The true traces, as they are when the beam crosses each cell."""
    ticks = np.arange(1, patch.truth.traces.shape[1] + 1) / patch.clock_hz
    times = sweep.times_s(patch.centres[:, 0]).T
    traces = np.array(
        [np.interp(t, ticks, y) for t, y in zip(times, patch.truth.traces, strict=True)]
    )
    before = [np.searchsorted(patch.specimen.spike_times(c), t) for c, t in enumerate(times)]
    return SimpleNamespace(
        profiles=patch.truth.profiles,
        accepted=kept,
        traces=traces,
        errors=1 + 0 * traces,
        series={"spikes": 10.0 * np.diff(before, prepend=0)},
    )


def test_perfect_samples_score_by_their_rate_and_a_lost_cell_counts(patch):
    fast, slow = (plan_sweep(replace(RIG, fields=n), ScanChoice("nora", 8), 6, 0) for n in (1, 32))
    kept, active = patch.truth.visible.copy(), patch.active_cells(patch.side)
    best, sparse = (score(patch, s, perfect_cells(patch, s, kept), 0.1) for s in (fast, slow))
    assert best["true_r"] > 0.99 > 0.95 > sparse["true_r"]
    assert best["spikes_found"] == best["cells_recovered"] == 1
    assert best["spike_r"] > 0.99 > 0.95 > sparse["spike_r"]
    assert best["timing_ms"] < 3 < 15 < sparse["timing_ms"]
    kept[active[0]] = False
    lost = score(patch, fast, perfect_cells(patch, fast, kept), 0.1)
    assert lost["true_r"] == pytest.approx(1 - 1 / len(active), abs=0.01)
    assert lost["spikes_found"] == 1 - len(patch.specimen.spike_times(active[0])) / best["spikes"]


@pytest.mark.parametrize(("kind", "share"), [("cropped", 1 / 8), ("fixed", 1)])
def test_given_cells_are_traced_on_moving_tissue(kind, share):
    rig = replace(RIG, fields=8, photons=20)
    speedup = {"cropped": 8, "fixed": 2}[kind]
    record = Bench().measure(Trial(rig, ScanChoice(kind, speedup), 6, 1, given_cells=True))
    assert record["true_r"] > 0.7 and share / 2 < record["cells_recovered"] <= share


@pytest.mark.parametrize(("photons", "smoothing"), [(0.5, 0), (4, 0), (40, 0), (4, 0.4)])
def test_a_pilots_photons_are_counted_whatever_its_gain_offset_and_amplifier(photons, smoothing):
    rng = np.random.default_rng(0)
    light = photons * rng.uniform(0.3, 1.7, (64, 4)).repeat(16, axis=1)
    counts = signal.lfilter([1.0], [1, -smoothing], rng.poisson(light, (100, 64, 64))) * 37 - 400
    counts[3, 5] = 0
    # This detector is ideal, and the simulated one needs 1.23 times the photons to match it.
    found = measure_photons(ArrayMovie(counts))
    assert found == pytest.approx(1.23 * light.mean(), rel=0.15 if smoothing else 0.06)


@pytest.mark.parametrize("noise", [0, 1])
def test_a_pilot_without_shot_noise_is_refused(noise):
    rng = np.random.default_rng(0)
    movie = rng.uniform(50, 90, (40, 40)) + noise * rng.standard_normal((30, 40, 40))
    with pytest.raises(nora.NoraError, match="noise does not grow"):
        measure_photons(ArrayMovie(movie))
