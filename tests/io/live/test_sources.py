from contextlib import closing

import numpy as np
import pytest

from nora import NoraError
from nora.io.live.sources import GrowingFile


def test_a_file_that_is_cut_ends_the_run(tmp_path):
    path = tmp_path / "lines.raw"
    with closing(GrowingFile(path, (2, 3), np.dtype("<i2"), 0, 1)) as source:
        assert source.read(0) is None
        np.arange(12, dtype="<i2").tofile(path)
        assert source.read(0).lines.tolist() == [[0, 1, 2], [3, 4, 5]]
        assert source.waiting == 1
        path.write_bytes(b"")
        with pytest.raises(NoraError, match="cut or removed after 1 frames"):
            source.read(0)
