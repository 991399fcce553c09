from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings
from scipy import ndimage, signal

from nora.cli.app import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of benchmark and format files beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "bench").is_dir():
        pytest.skip("the shared data is not beside this checkout")
    return folder


@pytest.fixture
def run_nora(capsys):
    """Run the command line in this process, and return its status, stdout and stderr."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return SimpleNamespace(status=status, out=printed.out, err=printed.err)

    return run


@pytest.fixture(scope="session")
def tissue():
    """Nine round cells on a textured background, with slow transients and white noise."""
    rng = np.random.default_rng(0)
    frames, side = 300, 72
    y, x = np.indices((side, side))
    centres = [(row, column) for row in (16, 36, 56) for column in (16, 36, 56)]
    masks = np.array([np.hypot(y - row, x - column) <= 5 for row, column in centres])
    spikes = np.zeros((len(masks), frames))
    for train in spikes:
        train[rng.choice(np.arange(10, frames - 10, 35), 4, replace=False) + rng.integers(20)] = 1
    traces = 20 * signal.lfilter([1], [1, -0.85], spikes)
    texture = 100 + 80 * ndimage.gaussian_filter(rng.normal(size=(side, side)), 1.5)
    clean = (texture + np.tensordot(traces.T, masks, 1)).astype(np.float32)
    noisy = clean + 5 * rng.standard_normal(clean.shape, np.float32)
    return SimpleNamespace(masks=masks, spikes=spikes, traces=traces, clean=clean, noisy=noisy)
