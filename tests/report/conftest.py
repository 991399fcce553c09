import numpy as np
import pytest
from scipy import sparse

from nora.core.records.cells import CellRecord


@pytest.fixture(scope="session")
def cells(tissue):
    """The nine cells of `tissue` from frame 100 on. The last is rejected, and clearer than most."""
    rng, traces = np.random.default_rng(0), tissue.traces.astype("f4")
    raw = traces + rng.normal(0, 3, traces.shape)
    raw[:, ::4] = np.nan
    return CellRecord(
        profiles=sparse.csr_array(tissue.masks.reshape(9, -1).astype("f4")),
        mean_image=tissue.clean.mean(axis=0),
        ids=np.arange(11, 20),
        accepted=np.arange(9) < 8,
        probability=np.full(9, 0.9),
        kinds=np.array(["soma"] * 7 + ["process"] * 2),
        snr=np.array([1, 2, 3, 4, 5, 6, 7, 9, 8.0]),
        decay_frames=np.full(9, 6.0),
        series={"traces": traces, "raw": raw, "errors": np.ones_like(traces)}
        | {"dff": traces / 100, "events": 20 * tissue.spikes},
        shifts=rng.normal(size=(300, 2)),
        flagged=np.isin(np.arange(300), [10, 11, 12]),
        frame_rate_hz=20.0,
        first_frame=100,
        provenance={
            "check": {"lines": 50, "error": 1.1, "mean_image_error": 1.5, "noise_floor": 1}
        },
    )
