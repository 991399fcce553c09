import base64
import html
import json
import os
import re
import shutil
import struct
import subprocess

import numpy as np
import pytest
from scipy import signal

import nora
from nora.core.movie import ArrayMovie
from nora.evaluation.comparison import Subject
from nora.report import clip
from nora.report.page import write_report

MARKUP = '</script><img src=x onerror="document.title=1"> {{ 7 * 7 }} $\\frac$ µ'

# Opens both reports as on a phone, works the player, and writes down what they then show.
DRIVER = """<!doctype html><pre></pre>
<iframe src="report.html" width="390"></iframe><iframe src="cells.html" width="390"></iframe>
<iframe src="cells.html" width="1100"></iframe><script>
const wait = (ms) => new Promise((done) => setTimeout(done, ms));
const layout = (frame) => {
  const page = frame.document, all = (query) => [...page.querySelectorAll(query)];
  all("details").forEach((list) => { list.open = true; });
  return {
    title: page.getElementById("title").textContent,
    broken: all("img").filter((image) => !image.naturalWidth).length,
    overflows: all("html, .wide").some((box) => box.scrollWidth > box.clientWidth),
    plots: all("picture img").map((image) => [image.currentSrc.slice(22, 222), image.width]),
  };
};
const lines = (label) => {
  const range = label.ownerDocument.createRange();
  range.selectNodeContents(label);
  return range.getClientRects().length;
};
onload = async () => {
  const page = frames[0].document, scrub = page.getElementById("scrub");
  const play = page.getElementById("play"), panels = [...page.querySelectorAll(".panels img")];
  const panel = panels[1], first = panel.src;
  const seen = {pages: [0, 1, 2].map((n) => layout(frames[n]))};
  seen.labelLines = [...page.querySelectorAll(".panels figcaption")].map(lines);
  seen.panels = panels.map((image) => [image.y, image.width]);
  play.click(); await wait(500); play.click();
  seen.played = scrub.valueAsNumber; await wait(500);
  seen.paused = scrub.valueAsNumber;
  scrub.value = 40; scrub.dispatchEvent(new Event("input"));
  seen.position = page.getElementById("position").textContent;
  seen.changed = panel.src !== first;
  document.querySelector("pre").textContent = JSON.stringify(seen);
};
</script>"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    rng = np.random.default_rng(0)
    y, x = np.indices((40, 56))
    masks = [np.hypot(y - 20, x - column) <= 5 for column in (14, 28, 42)]
    traces = 30 * signal.lfilter([1], [1, -0.9], rng.random((3, 100)) < 0.04)
    clean = 50 + 30 * rng.random((40, 56)) + np.tensordot(traces.T, masks, 1)
    full = ArrayMovie(rng.poisson(clean), frame_rate_hz=20, pixel_size_um=1.1)
    record = {"method": MARKUP, "warnings": [MARKUP], "details": {MARKUP: [MARKUP]}}
    record["flagged"] = {"lines": 9, "frames": [[3, 6], [50, 51]]}
    subject = Subject(ArrayMovie(clean), nora.subsample(full, 4), rng.normal(size=(100, 2)), record)
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(path, nora.evaluate(subject, full), title=MARKUP, provenance={"bad": "\udcff"})
    return path


@pytest.fixture(scope="module")
def cells_report(report, cells):
    provenance = {"warnings": [MARKUP], MARKUP: MARKUP}
    write_report(path := report.with_name("cells.html"), cells, title=MARKUP, provenance=provenance)
    return path


def test_the_page_opens_with_the_verdict_and_needs_no_other_file(report):
    page = report.read_text("utf-8")
    assert re.findall(r'<section id="([\w-]+)"', page) == [
        *("verdict", "clip", "figures", "images", "traces", "correlations"),
        *("motion", "flagged", "coverage", "held-out", "settings"),
    ]
    assert set(re.findall(r'(?:src|href)="(.{10})', page)) == {"data:image"}
    assert "<img src=x" not in page
    assert html.unescape(page).count(MARKUP) >= 4
    assert re.search(r"In 4 frames, .*: 3–5, 50\.", page)


def test_the_page_on_cells_has_every_part_and_runs_nothing(cells_report):
    page = cells_report.read_text("utf-8")
    assert re.findall(r'<section id="([\w-]+)"', page) == [
        *("verdict", "map", "raster", "traces", "motion", "flagged", "held-out", "settings"),
    ]
    assert set(re.findall(r'(?:src|srcset|href)="(.{10})', page)) == {"data:image"}
    assert "<img src=x" not in page and "<script" not in page
    assert "predicts 80% of the activity" in page and ": 110–112." in page


def text_px(start_of_png, width_px):
    """The height on screen of a plot's 9-point text, from the size that its PNG header gives."""
    header = base64.b64decode(start_of_png)
    pixels, per_metre = (
        struct.unpack_from(">I", header, header.index(tag) + 4)[0] for tag in (b"IHDR", b"pHYs")
    )
    return 9 / 72 * width_px / (pixels / per_metre / 0.0254)


def test_both_pages_fit_a_phone_and_the_clip_plays(report, cells_report, tmp_path):
    names = "chromium", "chromium-browser", "google-chrome", "chrome"
    if not (browser := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("no Chromium is on the PATH")
    (driver := report.with_name("driver.html")).write_text(DRIVER, encoding="utf-8")
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--allow-file-access-from-files", "--virtual-time-budget=5000", "--dump-dom"),
        f"--user-data-dir={tmp_path}",
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]
    ran = subprocess.run([browser, *flags, driver.as_uri()], capture_output=True, timeout=240)
    written = re.search("<pre>(.+)</pre>", ran.stdout.decode())
    assert written, ran.stderr.decode()
    seen = json.loads(html.unescape(written[1]))
    assert seen.pop("played") == seen.pop("paused") > 0
    for page in seen.pop("pages"):
        assert (
            all(11 < text_px(*plot) < 14 for plot in page["plots"]) and len(page.pop("plots")) > 3
        )
        assert page == {"title": MARKUP, "broken": 0, "overflows": False}
    first, second, third = seen.pop("panels")
    assert first == second and third[1] == first[1] > 140
    assert seen == {"labelLines": [1, 1, 1], "position": "Frame 40 · 2.00 s", "changed": True}


def test_large_frames_of_noise_and_a_huge_record_stay_under_15_mb(tmp_path):
    frame = np.random.default_rng(0).random((512, 512), np.float32)
    movie = ArrayMovie(np.broadcast_to(frame, (60, 512, 512)))
    record = {"details": {str(key): "x" * 10_000 for key in range(2000)}}
    write_report(tmp_path / "report.html", Subject(movie, nora.subsample(movie, 2), record=record))
    assert 8e6 < (tmp_path / "report.html").stat().st_size < 15e6


def test_a_tiny_dark_movie_still_gets_an_honest_page(tmp_path):
    verdict = write_report(tmp_path / "report.html", Subject(ArrayMovie(np.zeros((8, 3, 1)))))
    assert verdict.level == "unknown"
    assert "No active cell was found." in (tmp_path / "report.html").read_text("utf-8")


def test_scanned_lines_are_drawn_where_they_lay():
    scan = nora.Scan([[[1, 2, 3, 4], [5, 6, 7, 8]]], [[1.5, 5.5]], 8, tilt=4)
    (image,) = clip.scanned_frames(scan, range(1), 1, 1)
    assert np.diag(image[:4]).tolist() == [1, 2, 3, 4]
    assert np.diag(image[:3:-1]).tolist() == [5, 6, 7, 8]
    assert np.isfinite(image).sum() == 8
