"""What every benchmark shares: the unit of time, the cost of a command, and the data."""

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import scipy.linalg

NORA = (sys.executable, "-m", "nora")
PAPER_SIZE_OPTIONS = ("--height", "400", "--blur", "3.24")

_POLL_S = 0.05


@dataclass(frozen=True)
class Cost:
    """Wall time of a command, and the peak resident memory of it and its children together."""

    seconds: float
    peak_gb: float


def bench_folder() -> Path:
    """Return the folder of benchmark scans: `NORA_BENCH`, else `shared/bench` beside the code."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "bench"
    folder = Path(os.environ.get("NORA_BENCH", beside))
    if not (folder / "score.py").is_file():
        sys.exit(f"There is no benchmark data in {folder}; set NORA_BENCH to its folder.")
    return folder


def svd_unit(repeats: int = 2) -> float:
    """Return the seconds that a thin SVD of a float32 160,000 x 500 matrix takes, at best."""
    matrix = np.random.default_rng(0).standard_normal((160_000, 500), np.float32)
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        scipy.linalg.svd(matrix, full_matrices=False)
        times.append(time.perf_counter() - start)
    return min(times)


def measure_command(command: Sequence[object], environment: Mapping[str, str] = {}) -> Cost:
    """Run a command such as `[*NORA, "info", path]`, and raise if it fails."""
    words = [str(word) for word in command]
    peak = 0
    start = time.perf_counter()
    with psutil.Popen(words, env={**os.environ, **environment}) as process:
        while (status := process.poll()) is None:
            with contextlib.suppress(psutil.Error, OSError):  # a process ended under our eyes
                family = [process, *process.children(recursive=True)]
                together = sum(member.memory_info().rss for member in family)
                peak = max(peak, together, _high_water_mark(process))
            time.sleep(_POLL_S)
    seconds = time.perf_counter() - start
    if status:
        raise subprocess.CalledProcessError(status, words)
    return Cost(seconds, peak / 1e9)


def write_paper_size_scan(folder: Path, frames: int = 500) -> list[object]:
    """Write a 400 x 400 scan at 10x, and return the arguments that give it to `reconstruct`."""
    stem = folder / f"paper_size_{frames}"
    script = bench_folder() / "paper_size.py"
    subprocess.run([sys.executable, str(script), str(stem), str(frames)], check=True)
    return [stem.with_suffix(".tif"), "--schedule", stem.with_suffix(".csv"), *PAPER_SIZE_OPTIONS]


def _high_water_mark(process: psutil.Process) -> int:
    """Return the system's own record of a process's peak, which sampling could miss."""
    if sys.platform == "linux":
        status = Path(f"/proc/{process.pid}/status").read_text(encoding="utf-8").split()
        return int(status[status.index("VmHWM:") + 1]) * 1024 if "VmHWM:" in status else 0
    return int(getattr(process.memory_info(), "peak_wset", 0))
