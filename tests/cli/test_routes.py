"""The three ways to a fast scan on an existing microscope, played on stand-ins for the hardware."""

import gzip
import json
import re
import runpy
import shlex
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import nora
from nora.diagnostics.record import section
from nora.pipeline.inputs.origin import recorded_scan

pytestmark = pytest.mark.usefixtures("in_scratch_folder")

# 48 rows of 0.25 degrees and 40 columns, off the axis, at 10,000 lines a second.
HEADER = """SI.hRoiManager.imagingFovDeg = [-4 -5;6 -5;6 7;-4 7]
SI.hRoiManager.linePeriod = 0.0001
SI.hRoiManager.linesPerFrame = 48
SI.hRoiManager.mroiEnable = false
SI.hRoiManager.pixelsPerLine = 40
SI.hScan2D.bidirectional = true
SI.hScan2D.fillFractionTemporal = 0.7
SI.hScan2D.flybackTimePerFrame = 0.001
SI.hScan2D.flytoTimePerScanfield = 0.0004
SI.hScan2D.fovCornerPoints = [-12 -20;12 -20;12 20;-12 20]
SI.objectiveResolution = 8"""


@pytest.fixture
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def plan(run_nora):
    def run(flags):
        ran = run_nora("plan", *shlex.split(flags), "--json")
        assert ran.status == 0, ran.err
        return json.loads(ran.out)

    return run


def write(path, pages, header, group=None):
    rois = json.dumps({"RoiGroups": {"imagingRoiGroup": group}})
    with tifffile.TiffWriter(path) as tiff:
        for number, page in enumerate(np.asarray(pages, np.float32), 1):
            tags = [(315, "s", 0, rois)] if group and number == 1 else []
            own = f"frameNumbers = {number}\n"
            tiff.write(page, description=own, software=header, metadata=None, extratags=tags)


def changed(header, **settings):
    for name, value in settings.items():
        header, count = re.subn(rf"(\.{name} = ).*", rf"\g<1>{value}", header)
        assert count == 1
    return header


def ramp(centre, size, lines, width, fill, bidirectional=True):
    """Return the slow angle of each pixel, as a ramp over the field's whole time gives it."""
    along = ((np.arange(width) + 0.5) / width - 0.5) * (fill if bidirectional else fill / 2)
    signs = np.where(bidirectional & (np.arange(lines) % 2 == 1), -1, 1)[:, None]
    return centre + size * ((np.arange(lines)[:, None] + 0.5 + signs * along) / lines - 0.5)


def record_rois(group, pages, *, light=lambda angles, _: angles, gap=10, fill=0.7, both=True):
    """Scan an ROI group as ScanImage does, with junk in the rows between fields."""
    fields, frame, recorded = [roi["scanfields"] for roi in group["rois"]], 0, []
    for _ in range(pages):
        parts = []
        for field in fields:
            width, lines = field["pixelResolutionXY"]
            angles = ramp(field["centerXY"][1], field["sizeXY"][1], lines, width, fill, both)
            parts += [light(angles, frame), np.full((gap, width), 999)]
            frame += 1
        recorded.append(np.concatenate(parts[:-1]))
    return np.array(recorded)


def comb_header(pages, header=HEADER, **settings):
    header = changed(header, **{"mroiEnable": "true", "flytoTimePerScanfield": 0.001} | settings)
    return f"{header}\nSI.hRoiManager.scanFrameRate = {1e4 / (pages.shape[1] + 10)}"


def places(scan):
    return scan.rows[..., None] + scan.tilt_offsets()


@pytest.mark.filterwarnings("error::nora.NoraWarning")
@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("both", [True, False])
def test_a_recording_of_the_roi_group_opens_on_the_ordinary_grid(plan, both, named):
    header = changed(HEADER, bidirectional=str(both).lower())
    write("full.tif", np.ones((1, 48, 40)), header)
    result = plan("--like full.tif --speedup 6 --roi comb.roi -o rows.csv")
    group = json.loads(Path("comb.roi").read_text())
    for roi in [] if named else group["rois"]:
        roi["name"] = ""
    pages = record_rois(group, 3, both=both)
    write("fast.tif", pages, comb_header(pages, header), group)
    scan = nora.open_scan("fast.tif")
    assert scan.movie_shape == (3 * result["period"], 48, 40) and scan.lines_per_frame == 8
    # Each pixel holds its own angle, and the ordinary image's top edge lies at -5 degrees.
    np.testing.assert_allclose(places(scan), (scan.lines[:] + 5) / 0.25 - 0.5, atol=2e-3)
    np.testing.assert_array_equal(scan.lines[5:13], scan.lines[:][5:13])
    assert scan.frame_rate_hz == pytest.approx(result["frame_rate"]) == 1e4 / 18
    assert scan.pixel_size_um == pytest.approx(2) and result["unscanned_rows"] == 0
    np.testing.assert_allclose(nora.open_scan("fast.tif", "rows.csv").rows, scan.rows, atol=2e-3)
    with pytest.warns(nora.NoraWarning, match="holds a comb"):
        assert nora.open_movie("fast.tif").shape == (3, 8 * result["period"], 40)


def test_an_roi_that_scanimage_moved_is_read_where_it_was_scanned(plan):
    write("full.tif", np.ones((1, 48, 40)), HEADER)
    plan("--like full.tif --speedup 6 --roi comb.roi")
    group = json.loads(Path("comb.roi").read_text())
    centres = [roi["scanfields"]["centerXY"] for roi in group["rois"]]
    max(centres, key=lambda centre: centre[1])[1] -= 0.5
    pages = record_rois(group, 2)
    write("fast.tif", pages, comb_header(pages), group)
    scan = nora.open_scan("fast.tif")
    assert np.ptp(places(scan) - scan.lines[:] / 0.25) < 2e-3


def test_the_printed_commands_recover_a_cell_and_the_movie(plan, run_nora):
    write("full.tif", np.ones((1, 48, 40)), HEADER)
    result = plan("--like full.tif --speedup 6 --roi comb.roi")
    group, rng = json.loads(Path("comb.roi").read_text()), np.random.default_rng(0)
    tissue = ndimage.gaussian_filter(rng.normal(60, 60, (48, 40)), 1.5)
    cell = np.hypot(*np.ogrid[-20:28, -12:28]) < 5
    trace = np.convolve(rng.random(330) < 0.03, 0.9 ** np.arange(40))[:330]

    def light(angles, frame):
        at = np.broadcast_arrays((angles + 5) / 0.25 - 0.5, np.arange(40))
        image = tissue + 40 * cell * (1 + trace[frame])
        return rng.poisson(ndimage.map_coordinates(image, at, order=1, mode="nearest"))

    pages = record_rois(group, 330 // result["period"], light=light)
    write("LINES.tif", pages, comb_header(pages), group)
    np.save("mask.npy", cell)
    ran = run_nora(*result["cells"].split()[1:-2], "--profiles", "mask.npy")
    assert ran.status == 0 and "a comb of 8 of 48 rows" in ran.err
    cells = nora.open_cells("cells.h5")
    assert np.corrcoef(cells.dff[0], trace)[0, 1] > 0.9
    assert section(cells.provenance, "scan")["tilt"] == pytest.approx(result["tilt"])
    assert recorded_scan(cells.provenance, Path("cells.h5")).movie_shape == (330, 48, 40)
    assert run_nora(*result["reconstruct"].split()[1:]).status == 0
    mean = tifffile.imread("movie.tif").mean(axis=0)
    assert np.corrcoef(mean.ravel(), (tissue + 40 * cell * (1 + trace.mean())).ravel())[0, 1] > 0.97


def test_unsuitable_comb_settings_are_named(plan):
    write("full.tif", np.ones((1, 48, 40)), HEADER)
    plan("--like full.tif --speedup 6 --roi comb.roi")
    group = json.loads(Path("comb.roi").read_text())
    pages = record_rois(group, 2, gap=4)
    write("uneven.tif", pages, comb_header(pages, flytoTimePerScanfield=0.0004), group)
    with pytest.warns(nora.NoraWarning, match="uneven in time"):
        nora.open_scan("uneven.tif")
    with pytest.raises(nora.NoraError, match="leave out --height"):
        nora.open_scan("uneven.tif", height=64)
    write("mixed.tif", pages, f"{comb_header(pages)}\nSI.hScan2D.logAverageFactor = 2", group)
    with pytest.raises(nora.NoraError, match="logAverageFactor = 1"):
        nora.open_scan("mixed.tif")


def test_the_real_mesoscope_header_gives_a_comb_on_each_of_its_fields(plan, shared):
    header = json.loads(
        (shared / "formats/scanimage/headers_only/metadata.json").read_text("utf-8")
    )
    real = header["imagingRoiGroup"]
    write("full.tif", np.ones((1, 9 * 464 + 8 * 122, 64)), json.dumps(header))
    fixed = plan("--like full.tif --speedup 4 --pattern fixed")
    assert "pixelResolutionXY(2) = 116" in fixed["software_settings"][1]
    assert fixed["fields"] == 9 and "--dataset 0" in fixed["cells"]
    result = plan("--like full.tif --speedup 4 --roi comb.roi")
    assert result["frame_rate"] == pytest.approx(1 / (9 * (116 + 122) * 4.159925e-05))
    group = json.loads(Path("comb.roi").read_text())
    ours, theirs = group["rois"][0], real["rois"][0]
    for mine, its in ((group, real), (ours, theirs), (ours["scanfields"], theirs["scanfields"])):
        assert set(its) - set(mine) <= {"pixelToRefTransform"} and set(mine) <= set(its)
        assert (mine["ver"], mine["classname"]) == (its["ver"], its["classname"])
    np.testing.assert_allclose(
        ours["scanfields"]["affine"][0], theirs["scanfields"]["affine"][0], atol=1e-8
    )
    pages = record_rois(group, 1, gap=122, light=lambda angles, at: angles + 100 * (at % 9))
    write("fast.tif", pages, json.dumps(header | {"imagingRoiGroup": group}))
    scan = nora.open_scan("fast.tif", field=2)
    assert scan.movie_shape == (result["period"], 464, 64)
    angles = scan.lines[:] - 200
    np.testing.assert_allclose(places(scan), (angles + 14) * 464 / 28 - 0.5, atol=5e-3)


def test_the_real_2022_header_gives_the_settings_for_fixed_rows(plan, run_nora, shared):
    packed = (shared / "formats/scanimage/headers_only/example_metadata.txt.gz").read_bytes()
    write("full.tif", np.ones((1, 512, 512)), gzip.decompress(packed).decode().split("\n{")[0])
    result = plan("--like full.tif --speedup 4 --pattern fixed")
    assert result["conventional_frame_rate"] == pytest.approx(30.0119, rel=1e-5)
    assert result["frame_rate"] == pytest.approx(30.0119 * 528 / 144, rel=1e-5)
    assert result["tilt"] == pytest.approx(4 * 0.712867)
    out = run_nora("plan", "--like", "full.tif", "--speedup", 4, "--pattern", "fixed").out
    assert out.index("forceSquarePixels = false") < out.index("linesPerFrame = 128;")
    assert out.splitlines()[-1].startswith("nora cells LINES.tif --reference full.tif")


@pytest.mark.parametrize(
    ("software", "speedup", "lines", "typed"),
    [
        ("scanimage", 10, 52, "linesPerFrame = 52;"),
        ("thorimage", 6, 84, "X:Y = 1:6.095"),
        ("thorimage", 10, 52, "Pixels in Y = 52"),
        ("bruker", 8, 64, "unconfirmed"),
    ],
)
def test_fixed_rows_keep_to_each_softwares_limits(plan, software, speedup, lines, typed):
    result = plan(f"--height 512 --pattern fixed --software {software} --speedup {speedup}")
    assert result["lines_per_frame"] == lines and typed in " ".join(result["software_settings"])


def test_a_waveform_whose_lines_the_software_cannot_record_names_a_speedup_that_it_can(plan):
    (advice,) = plan("--height 512 --speedup 10")["software_settings"]
    better = plan(f"--height 512 {advice[advice.index('--speedup') : -1]}")
    assert "hSI.hRoiManager.linesPerFrame = 50;" in better["software_settings"]


class Board:
    """Stands in for nidaqmx and one output. A clocked task puts out a sample at each edge."""

    def __init__(self):
        self.volts, self.running, self.is_reserved = 0.0, None, False

    def Task(self):
        return Task(self)

    def edge(self, terminal, kind):
        if (task := self.running) and task.clock[:2] == (terminal, kind):
            done = task.out_stream.total_samp_per_chan_generated
            if task.clock[2] == "continuous" or done < len(task.buffer):
                self.volts = task.buffer[done % len(task.buffer)]
                task.out_stream.total_samp_per_chan_generated += 1


class Task:
    def __init__(self, board):
        self.board, self.clock, self.ao_channels, self.timing = board, None, self, self
        self.out_stream = SimpleNamespace(total_samp_per_chan_generated=0)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.board.running, self.board.is_reserved = None, False

    def add_ao_voltage_chan(self, physical_channel):
        assert physical_channel == "Dev2/ao0" and not self.board.is_reserved
        self.board.is_reserved = True

    def cfg_samp_clk_timing(
        self, rate, source="", active_edge="rising", sample_mode="finite", samps_per_chan=1000
    ):
        self.clock = source, active_edge, sample_mode

    def write(self, data, auto_start=None):
        if self.clock:
            self.buffer = np.array(data)
        else:
            self.board.volts = float(data)

    def start(self):
        self.board.running = self


@pytest.mark.parametrize("software", ["scanimage", "thorimage"])
def test_the_example_plays_offsets_that_put_each_line_on_its_row(
    plan, monkeypatch, capsys, software
):
    flags = "--offsets volts.csv --volts-per-row -0.02 --dead-time-us 30 --line-rate 10000"
    result = plan(f"--height 48 --speedup 6 --software {software} {flags} -o rows.csv")
    typed = " ".join(result["software_settings"])
    # The software's ramp covers the ordinary field, unless it is told to shrink.
    ramp_rows = float(found[1]) if (found := re.search(r"Fast \* ([\d.]+)", typed)) else 48
    board, frames = Board(), []

    def record(_):
        for _ in range(250):
            board.edge("/Dev2/PFI0", "rising")
            frames.append(ramp(board.volts / -0.02, ramp_rows, 8, 40, 0.7))
            board.edge("/Dev2/PFI0", "falling")

    edges = SimpleNamespace(RISING="rising", FALLING="falling")
    modes = SimpleNamespace(CONTINUOUS="continuous", FINITE="finite")
    constants = SimpleNamespace(Edge=edges, AcquisitionType=modes)
    monkeypatch.setitem(sys.modules, "nidaqmx", board)
    monkeypatch.setitem(sys.modules, "nidaqmx.constants", constants)
    monkeypatch.setattr("builtins.input", record)
    monkeypatch.setattr(sys, "argv", ["play_offsets.py", "volts.csv", "Dev2/ao0", "/Dev2/PFI0"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/play_offsets.py"), run_name="__main__")
    assert board.volts == 0 and "saw 250 frames" in capsys.readouterr().out
    scan = nora.open_scan(np.array(frames), "rows.csv")
    assert scan.height == {"scanimage": 48, "thorimage": 54}[software]
    np.testing.assert_allclose(places(scan) - (scan.height - 1) / 2, scan.lines[:], atol=2e-3)
    assert result["unscanned_rows"] == 0 and "--schedule rows.csv" in result["cells"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--height 48 --roi c.roi", "--like"),
        ("--like full.tif --roi c.json", "end it with .roi"),
        ("--like full.tif --roi c.roi --software thorimage", "--offsets"),
        ("--like full.tif --roi c.roi --mirror staircase", "leave out --mirror"),
        ("--like full.tif --roi c.roi --pattern fixed", "makes a comb"),
        ("--like full.tif --roi c.roi --fields 2", "leave out --fields"),
        ("--like full.tif --roi c.roi --offsets v.csv", "give one"),
        ("--like full.tif --height 64", "leave out --height"),
        ("--like wide.tif --roi c.roi", "zoom in"),
        ("--like plain.tif", "no ScanImage header"),
        ("--like missing.tif", "missing.tif"),
        ("--height 48 --offsets v.csv -o r.csv", "--volts-per-row"),
        ("--height 48 --offsets v.csv --volts-per-row 1", "give -o"),
        ("--height 48 --offsets v.csv --volts-per-row 1 --max-volts 2 -o r.csv", "over the limit"),
        ("--height 48 --offsets v.csv --volts-per-row 1 --settle-us 2000 -o r.csv", "--flyback-ms"),
        ("--height 480 --pattern fixed --software thorimage --speedup 12", "at most 10"),
    ],
)
def test_mistakes_name_their_cure_and_write_nothing(run_nora, flags, cause):
    write("full.tif", np.ones((1, 48, 40)), HEADER)
    write("wide.tif", np.ones((1, 48, 40)), changed(HEADER, fovCornerPoints="[0 -5;0 -5;0 7;0 7]"))
    tifffile.imwrite("plain.tif", np.ones((48, 40)))
    ran = run_nora("plan", *flags.split(), *([] if "--speedup" in flags else ["--speedup", 6]))
    assert ran.status == 2 and cause in ran.err
    assert len(list(Path().iterdir())) == 3
