"""Cells in a field that has turned and bent, between two days or within one recording."""

import numpy as np
import pytest
from scipy import ndimage

import nora
from nora.io.profiles import as_profiles
from nora.preprocess.deformation import steady_frames, straightened
from nora.preprocess.placement import PlacedLines
from nora.preprocess.warping import Warp

SIZE, FRAMES, CELLS = 96, 400, 20
GRID = np.indices((SIZE, SIZE)).astype(float)


def moved(turn_deg=0.0, zoom=1.0, bend_px=0.0):
    """Return where each pixel of a moved field lay at first."""
    (y, x), angle = (GRID - SIZE / 2) / zoom, np.radians(turn_deg)
    turned = np.cos(angle) * y + np.sin(angle) * x, np.cos(angle) * x - np.sin(angle) * y
    return SIZE / 2 + np.array(turned) + bend_px * np.sin(GRID[::-1] / 16)


class Field:
    def __init__(self, seed):
        rng, self.centres = np.random.default_rng(seed), []
        while len(self.centres) < CELLS:
            centre = rng.uniform(12, SIZE - 12, 2)
            if all(np.hypot(*(centre - other)) > 12 for other in self.centres):
                self.centres.append(centre)
        self.ground = 10 + 15 * ndimage.gaussian_filter(rng.normal(size=(SIZE, SIZE)), 1.5)

    def shapes(self, places=GRID):
        distances = np.hypot(*(places[:, None] - np.transpose(self.centres)[..., None, None]))
        return np.clip(4.5 - distances, 0, 1)

    def light(self, traces, places=GRID):
        ground = ndimage.map_coordinates(self.ground, places, order=1, mode="reflect")
        return ground.clip(1) + 10 * np.tensordot(traces.T, self.shapes(places), 1)

    def image(self):
        return self.light(np.full((CELLS, 1), 1.3))[0]


def activity(frames=FRAMES):
    spikes = np.random.default_rng(0).random((CELLS, frames)) < 0.02
    return 1 + 2 * ndimage.convolve1d(1.0 * spikes, np.r_[np.zeros(30), 0.85 ** np.arange(31)])


def scan_of(light):
    movie = np.random.default_rng(1).poisson(light).astype(np.float32)
    return nora.subsample(movie, speedup=4).replace(pixel_size_um=1.5)


def correlations(found, true):
    return np.array([np.corrcoef(pair)[0, 1] for pair in zip(found, true, strict=True)])


FIELD, TRACES = Field(0), activity()
MASKS = FIELD.shapes() > 0.5


@pytest.fixture(scope="module")
def same_day():
    return scan_of(FIELD.light(TRACES))


@pytest.mark.parametrize("reference", [FIELD.image(), None], ids=["image", "masks alone"])
def test_cells_are_followed_through_a_turn_a_zoom_and_a_bend(reference):
    places = moved(8, 1.04, 1.5)
    cells = nora.find_cells(scan_of(FIELD.light(TRACES, places)), MASKS, reference=reference)
    assert cells.warnings == ()
    assert cells.provenance["details"]["profile_turn_deg"] == pytest.approx(8, abs=1)
    assert (
        correlations(cells.profiles.toarray(), FIELD.shapes(places).reshape(CELLS, -1)).min() > 0.85
    )
    assert correlations(cells.traces, TRACES).min() > 0.85
    assert cells.match.min() > 0.7
    assert not cells.gone.any()


def test_cells_that_did_not_move_keep_their_profiles(same_day):
    cells = nora.find_cells(same_day, MASKS, reference=FIELD.image())
    np.testing.assert_array_equal(cells.profiles.toarray() > 0, MASKS.reshape(CELLS, -1))


def test_lost_cells_are_marked_and_new_ones_get_unused_ids(tmp_path):
    traces = TRACES.copy()
    traces[[0, 5]], traces[2] = 0, 1  # two cells die, and one only falls silent
    scan = scan_of(FIELD.light(traces, moved(3)))
    labels = np.tensordot(10 * np.arange(1, CELLS - 1), MASKS[:-2], 1)
    with pytest.warns(nora.NoraWarning, match="Cells 10(,| and) 60 stood out"):
        nora.find_cells(scan, labels, reference=FIELD.image(), add_new=True).save(tmp_path / "c.h5")
    cells = nora.open_cells(tmp_path / "c.h5")
    assert cells.ids.tolist() == [*range(10, 181, 10), 181, 182]
    assert np.flatnonzero(cells.gone).tolist() == np.flatnonzero(~cells.accepted).tolist() == [0, 5]
    assert cells.match[cells.gone].max() < 0.7 < np.nanmin(cells.match[~cells.gone])
    assert np.isnan(cells.match[-2:]).all()
    for name in ("c.csv", "c.mat"):
        cells.save(tmp_path / name)
    assert ",match,gone" in (tmp_path / "c.info.csv").read_text()
    assert np.corrcoef(cells.traces[-2:], TRACES[-2:])[:2, 2:].max(axis=0).min() > 0.85


def test_the_id_of_a_rejected_cell_is_not_given_out_again():
    given = as_profiles(np.tensordot([3, 7, 9], MASKS[:3], 1), (SIZE, SIZE))
    assert given.select(np.array([0, 1])).new_ids(2).tolist() == [10, 11]


@pytest.mark.parametrize(
    ("masks", "reference", "says"),
    [
        (MASKS.transpose(0, 2, 1), None, "only if they are transposed,"),
        (MASKS[:, ::-1], None, "flipped top to bottom"),
        (MASKS[:, :, ::-1], FIELD.image()[:, ::-1], "flipped left to right"),
        (MASKS.transpose(0, 2, 1), FIELD.image(), "only if they are transposed,"),
        (Field(1).shapes() > 0.5, None, "as if they were of another field"),
        (Field(1).shapes() > 0.5, Field(1).image(), "does not match the scan"),
    ],
)
def test_cells_of_another_field_or_orientation_are_named(same_day, masks, reference, says):
    with pytest.warns(nora.NoraWarning, match=says):
        nora.find_cells(same_day.window(0, 200), masks, reference=reference)


def test_new_cells_need_given_ones(same_day):
    with pytest.raises(nora.NoraError, match="give profiles"):
        nora.find_cells(same_day, add_new=True)


def test_tissue_that_deforms_during_a_recording_is_followed():
    traces = activity(1200)
    shares = np.linspace(0, 1, 24)
    light = [
        FIELD.light(part, moved(8 * share, 1 + 0.03 * share, 1.5 * share))
        for share, part in zip(shares, np.split(traces, 24, axis=1), strict=True)
    ]
    cells = nora.find_cells(scan_of(np.concatenate(light)), MASKS, reference=FIELD.image())
    batches = cells.provenance["details"]["batches"]
    assert cells.warnings == ()
    assert batches[-1]["deformation_px"] > 4
    assert np.abs(cells.shifts).max() < 1.5
    assert correlations(cells.traces[:, -300:], traces[:, -300:]).min() > 0.85
    # Activity shows where the cells lie in the mean image, and is not smeared along their way.
    assert min(cells.max_image[mask].mean() for mask in MASKS) > 2 * np.median(cells.max_image)


def test_steady_tissue_keeps_its_batches_and_its_model(same_day):
    assert steady_frames(scan_of(FIELD.light(activity(800)))) == 800
    cells = nora.find_cells(same_day, MASKS, batch_frames=200)
    assert not any("deformation_px" in batch for batch in cells.provenance["details"]["batches"])


def test_straightened_lines_show_the_field_as_it_was():
    places = moved(5, 1.03, 0.5)
    scan = nora.subsample(FIELD.light(np.full((CELLS, 40), 1.3), places), speedup=4)
    lines = straightened(PlacedLines.from_scan(scan, *scan.load()), Warp(places, (SIZE, SIZE)))
    inner = np.s_[8:-8, 8:-8]
    assert np.corrcoef(lines.mean_image()[inner].ravel(), FIELD.image()[inner].ravel())[0, 1] > 0.93
