import pytest

import nora


@pytest.fixture(scope="session")
def specimen():
    return nora.Specimen("small", size=64, frames=24, seed=1)


@pytest.fixture(scope="session")
def noiseless():
    """Settings that give a million photons a pixel, so that noise is about 0.1%."""
    return {"power_mw": 1500, "dwell_us": 100, "bleed": 0, "motion": 0}
