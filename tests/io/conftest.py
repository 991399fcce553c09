import numpy as np
import pytest


@pytest.fixture(scope="session")
def formats(shared):
    return shared / "formats"


@pytest.fixture(scope="session")
def pixels():
    """Random pixels, so that any mix-up of axes, frames, planes or channels changes the values."""

    def make(*shape, dtype="uint16", seed=0):
        return np.random.default_rng(seed).integers(1, 4000, shape).astype(dtype)

    return make


@pytest.fixture(scope="session")
def cut():
    """Cut a file off, as a crash or a failed copy does. A negative size counts from the end."""

    def truncate(path, size):
        path.write_bytes(path.read_bytes()[:size])

    return truncate
