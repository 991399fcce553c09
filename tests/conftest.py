from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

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
