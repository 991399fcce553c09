from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import nora
from nora.core.records import cells as core_cells
from nora.report.cells import plots
from nora.report.cells.page import write_cells_report


@pytest.mark.parametrize("polarity", [1, -1])
def test_the_raster_keeps_each_peak_wherever_blocks_end(cells, monkeypatch, polarity):
    monkeypatch.setattr(core_cells, "_BLOCK_VALUES", 9 * 7)
    monkeypatch.setattr(plots, "_RASTER_COLUMNS", 60)
    record = replace(cells, polarity=polarity, series={**cells.series, "dff": polarity * cells.dff})
    expected = cells.dff[7::-1].reshape(8, 60, 5).max(axis=2)
    image = plots.plot_raster(axes := Figure().subplots(), record)
    assert_array_equal(image.get_array(), expected)
    assert_allclose(axes.get_xlim(), [99.5 / 20, 399.5 / 20])


def test_points_band_and_events_share_the_traces_scale_and_clock(cells, tissue):
    plots.plot_traces(axes := Figure().subplots(), cells, [2], range(20, 220))
    drawn = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    assert "Flagged" not in drawn
    times, heights = drawn["Trace"].get_data()
    assert_allclose(times, cells.times[20:220])
    scale = np.polyfit(cells.traces[2, 20:220].astype(float), heights, 1)
    times, heights = drawn["Raw"].get_data()
    assert len(times) > 130
    assert_allclose(
        heights, np.polyval(scale, cells.raw[2, np.isin(cells.times, times)]), atol=1e-6
    )
    band = drawn["± 2 errors"].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == cells.times[100], 1]) == pytest.approx(4 * scale[0])
    spikes = 20 + np.flatnonzero(tissue.spikes[2, 20:220])
    assert_allclose(drawn["Event"].get_xdata(), cells.times[spikes])


def test_outlines_lie_on_their_cells(cells):
    outlines = plots.draw_overview(cells).axes[0].collections
    centres = {
        lines.get_label(): [
            ((loop.min(0) + loop.max(0)) / 2).tolist() for loop in lines.get_segments()
        ]
        for lines in outlines
    }
    assert (centres["Rejected"], centres["Process"]) == ([[56, 56]], [[36, 56]])


def test_no_cells_still_get_an_honest_page(cells, tmp_path):
    fields = "profiles", "ids", "accepted", "probability", "kinds", "snr", "decay_frames"
    series = {name: values[:0] for name, values in cells.series.items()}
    empty = {name: getattr(cells, name)[:0] for name in fields}
    record = replace(cells, **empty, series=series, shifts=None, frame_rate_hz=None)
    assert nora.write_report(tmp_path / "cells.html", record).level == "unknown"
    assert "No cell was found." in (tmp_path / "cells.html").read_text("utf-8")
    assert plots.draw_overview(record).axes[2].get_title() == "No cell was accepted"


def test_the_page_shows_the_images_of_activity_if_the_cells_have_them(cells, tissue, tmp_path):
    images = {"correlation_image": tissue.masks.any(axis=0) * 0.8, "max_image": tissue.clean.max(0)}
    for name, record in {"old.html": cells, "new.html": replace(cells, **images)}.items():
        write_cells_report(tmp_path / name, record)
        page = (tmp_path / name).read_text("utf-8")
        assert ("on the correlation and maximum images" in page) == (record is not cells)
