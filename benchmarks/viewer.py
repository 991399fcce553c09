"""The processor time that the viewer takes to show and to pan an hour of trace.

Needs the viewer extra, but no display. Usage: python benchmarks/viewer.py
"""

import os
import time
from types import SimpleNamespace

import numpy as np
from qtpy.QtWidgets import QApplication
from scipy import signal

from nora.viewer.window.traces import TracePlot

STEPS = 20


def an_hour(rate_hz):
    rng, frames = np.random.default_rng(0), 3600 * rate_hz
    events = (rng.random(frames) < 0.5 / rate_hz).astype(float)
    trace = signal.lfilter([1], [1, -0.95], events) + 0.05 * rng.standard_normal(frames)
    series = {
        "traces": trace,
        "raw": trace + 0.3 * rng.standard_normal(frames),
        "errors": np.full(frames, 0.05),
        "neuropil": rng.standard_normal(frames),
        "events": events,
    }
    series = {name: values.astype(np.float32)[None] for name, values in series.items()}
    return SimpleNamespace(series=series, frames=frames, frame_rate_hz=rate_hz, first_frame=0)


def main():
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    application = QApplication([])
    plot = TracePlot(lambda _: None)
    plot.resize(1600, 300)
    plot.show()
    print("rate (Hz)  first draw (ms)  ms a pan, with 50 min, 1 min and 2 s in view")
    for rate_hz in (30, 300, 1000):
        cells = an_hour(rate_hz)
        started = time.process_time()
        plot.show_cells(cells, [0])
        application.processEvents()
        costs = [time.process_time() - started]
        for span_s in (3000, 60, 2):
            started = time.process_time()
            for start in np.arange(STEPS) * span_s / 100:
                plot.plots[0].setXRange(start, start + span_s, padding=0)
                plot.area.viewport().repaint()
            costs.append((time.process_time() - started) / STEPS)
        print(f"{rate_hz:9}", *(f"{1e3 * cost:12.1f}" for cost in costs))


if __name__ == "__main__":
    main()
