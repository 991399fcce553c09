"""A cheap method that says which process fits which batch, and can be held up at one of them.

Run as a script, with a watch folder first, it is the nora command with this as the default method.
"""

import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from nora.estimators.interpolation import Interpolation
from nora.estimators.method import Method

PATIENCE_S = 120


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return outcome


@dataclass(frozen=True)
class Watch:
    folder: Path

    def hold(self, start):
        (self.folder / f"hold-{start}").touch()

    def release(self, start):
        (self.folder / f"hold-{start}").unlink()

    def fits(self):
        """The first frame and the process of each fit that was begun, in order of frames."""
        names = (path.name.split("-") for path in self.folder.glob("fit-*"))
        return sorted((int(name[1]), int(name[2])) for name in names)

    def starts(self):
        return [start for start, _ in self.fits()]

    def await_fit(self, start, times=1):
        """Return the processes that began this batch, once there are enough of them."""
        wait_until(lambda: self.starts().count(start) >= times)
        return [process for first, process in self.fits() if first == start]


@dataclass(frozen=True)
class Watched(Method):
    folder: Path
    seed: int = 0
    motion = False

    def fit(self, scan, *, reference=None, progress=None):
        start = int(scan.lines[0, 0, 0]) - 1
        (self.folder / f"fit-{start}-{os.getpid()}-{time.monotonic_ns()}").touch()
        wait_until(lambda: not (self.folder / f"hold-{start}").exists())
        return Interpolation().fit(scan)


def command(folder, *arguments):
    return [sys.executable, __file__, *map(str, (folder, *arguments))]


if __name__ == "__main__":
    import signal

    import watched_method

    from nora.cli.app import main
    from nora.cli.reconstruct.settings import MethodOptions

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it
    MethodOptions.build = lambda self: watched_method.Watched(Path(sys.argv[1]), self.seed or 0)
    sys.exit(main(sys.argv[2:]))
