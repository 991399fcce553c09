import errno

import pytest

from nora import NoraError
from nora.pipeline.storage.locks import LOCK_NAME, locked


def test_a_second_run_is_kept_out_until_the_first_ends(tmp_path):
    folder = tmp_path / "a.partial"
    with locked(folder) as is_alone:
        assert is_alone
        with pytest.raises(NoraError, match="Another run"), locked(folder):
            pass
        assert (folder / LOCK_NAME).exists()
    assert not folder.exists()


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_locks_a_run_that_died_elsewhere_blocks_nothing(tmp_path, monkeypatch, code):
    def unsupported(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    (tmp_path / LOCK_NAME).write_text("4242\nanother-node\n")
    with locked(tmp_path) as is_alone:
        assert not is_alone
