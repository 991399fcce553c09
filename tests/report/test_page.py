import html
import json
import os
import re
import shutil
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

# Opens the report in a frame, works its controls, and writes down what it then shows.
DRIVER = """<!doctype html><iframe src="report.html" width="400"></iframe><pre></pre><script>
const wait = (ms) => new Promise((done) => setTimeout(done, ms));
onload = async () => {
  const page = frames[0].document, scrub = page.getElementById("scrub");
  const play = page.getElementById("play"), panel = page.querySelectorAll(".panels img")[1];
  const first = panel.src, seen = {title: page.getElementById("title").textContent};
  seen.broken = [...page.images].filter((image) => !image.naturalWidth).length;
  seen.overflows = page.documentElement.scrollWidth > frames[0].innerWidth;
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
    subject = Subject(ArrayMovie(clean), nora.subsample(full, 4), rng.normal(size=(100, 2)), record)
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(path, nora.evaluate(subject, full), title=MARKUP, provenance={"bad": "\udcff"})
    return path


def test_the_page_opens_with_the_verdict_and_needs_no_other_file(report):
    page = report.read_text("utf-8")
    assert re.findall(r'<section id="([\w-]+)"', page) == [
        *("verdict", "clip", "figures", "images", "traces", "correlations"),
        *("motion", "coverage", "held-out", "settings"),
    ]
    assert set(re.findall(r'(?:src|href)="(.{10})', page)) == {"data:image"}
    assert "<img src=x" not in page
    assert html.unescape(page).count(MARKUP) >= 4


def test_the_clip_plays_and_scrubs_in_a_browser(report, tmp_path):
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
    assert seen == {
        "title": MARKUP,
        "broken": 0,
        "overflows": False,
        "position": "Frame 40 · 2.00 s",
        "changed": True,
    }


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
