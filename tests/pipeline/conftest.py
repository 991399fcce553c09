import importlib
from pathlib import Path

import numpy as np
import pytest

import nora


@pytest.fixture(scope="session")
def watched():
    """The module `watched_method`, which processes started by the tests can import too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parent)
        yield importlib.import_module("watched_method")


@pytest.fixture
def long_scan():
    """200 frames of noise, whose first sample is the frame's number plus one."""
    movie = np.random.default_rng(0).uniform(50, 100, (200, 16, 24)).astype(np.float32)
    movie[:, :, 0] = np.arange(1, 201)[:, None]
    scan = nora.subsample(movie, 4)
    return scan.replace(lines=scan.lines[:], frame_rate_hz=30.0)


@pytest.fixture
def watch(watched, tmp_path):
    """The folder in which `Watched` records its fits."""
    (tmp_path / "watch").mkdir()
    return watched.Watch(tmp_path / "watch")
