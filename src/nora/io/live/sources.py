"""Where frames come from: a growing raw file, or a ZeroMQ socket."""

import os
import struct
import tempfile
import time
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Protocol

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError, warn
from nora.io.access.atomic import writing
from nora.io.access.reading import reading
from nora.io.live.messages import STOP, decode_lines
from nora.io.live.sockets import Socket

_BUSY_POLL_S, _IDLE_POLL_S, _BUSY_FOR_S = 0.0003, 0.005, 1.0
_LARGEST_MESSAGE = 2**28
_QUEUE_IN_MEMORY = 2**26
_MESSAGES_PER_READ = 64
# Frames. A larger jump in the numbers is more likely a garbled header than lost frames.
_LONGEST_GAP = 10_000
_QUEUED = struct.Struct("<Qd")


@dataclass(frozen=True, eq=False)
class Frame:
    """`lines` is `(lines_per_frame, width)`, and `arrival` is in seconds since 1970."""

    number: int
    lines: Array
    arrival: float


class FrameSource(Protocol):
    """Frames in rising order of their numbers.

    Attributes:
        malformed: How many messages were skipped.
    """

    malformed: int

    @property
    def waiting(self) -> int:
        """Whole frames that have come and are not yet read."""

    @property
    def ended(self) -> bool:
        """Whether the sender has said that it is done, and every frame is read."""

    def read(self, timeout_s: float) -> Frame | None: ...

    def keep(self) -> None:
        """Hold on to the frames from the first, until `rewind`."""

    def rewind(self) -> None: ...

    def close(self) -> None: ...


class GrowingFile:
    """Frames with no header, which another program appends. The file need not exist yet."""

    malformed, ended = 0, False

    def __init__(
        self, path: Path, shape: tuple[int, int], dtype: np.dtype, channel: int, channels: int
    ) -> None:
        self._path, self._shape, self._dtype = path, shape, dtype
        self._page = shape[0] * shape[1] * dtype.itemsize
        self._skip, self._stride = channel * self._page, channels * self._page
        self._file: FileIO | None = None
        self._next = self._size = 0
        self._grew = time.monotonic()

    @property
    def waiting(self) -> int:
        return self._size // self._stride - self._next

    def read(self, timeout_s: float) -> Frame | None:
        deadline = time.monotonic() + timeout_s
        with reading(self._path, "raw frames"):
            while (file := self._look()) is None or not self.waiting:
                if (now := time.monotonic()) >= deadline:
                    return None
                time.sleep(_BUSY_POLL_S if now - self._grew < _BUSY_FOR_S else _IDLE_POLL_S)
            arrival = time.time()
            file.seek(self._next * self._stride + self._skip)
            lines = np.frombuffer(file.read(self._page), self._dtype).reshape(self._shape)
        self._next += 1
        return Frame(self._next - 1, lines, arrival)

    def keep(self) -> None:
        """The file holds them already."""

    def rewind(self) -> None:
        self._next = 0

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        if part := self._size % self._stride:
            warn(
                f"{self._path} ends {part} bytes into a frame of {self._stride}, which is left "
                "out; if its writer was not cut short, check --width, --dtype and the schedule."
            )

    def _look(self) -> FileIO | None:
        if self._file is None:
            if not self._path.exists():
                return None
            self._file = FileIO(self._path)
        status = os.fstat(self._file.fileno())
        if status.st_size < self._size or (status.st_nlink == 0 and not self.waiting):
            raise NoraError(
                f"{self._path} was cut or removed after {self._next} frames, whose traces are "
                "kept; give each recording its own file, and start nora live again."
            )
        if status.st_size > self._size:
            self._size, self._grew = status.st_size, time.monotonic()
        return self._file


class Receiver(Socket):
    """Listens for `LINE` messages. Those not yet read wait in a queue that spills to disk."""

    def __init__(self, address: str, shape: tuple[int, int], dtype: np.dtype) -> None:
        super().__init__("PULL", address, bind=True, maxmsgsize=_LARGEST_MESSAGE)
        self._shape, self._dtype = shape, dtype
        self._record = _QUEUED.size + shape[0] * shape[1] * dtype.itemsize
        self._queue = tempfile.SpooledTemporaryFile(_QUEUE_IN_MEMORY)  # noqa: SIM115
        self._read = self._written = self.malformed = 0
        self._last: int | None = None
        self._leap: int | None = None
        self._keeping = self._stopped = False

    @property
    def waiting(self) -> int:
        return self._written - self._read

    @property
    def ended(self) -> bool:
        return self._stopped and not self.waiting

    def read(self, timeout_s: float) -> Frame | None:
        if not self.waiting and not self._keeping:
            self._read = self._written = 0
        for _ in range(_MESSAGES_PER_READ):
            if (data := self._take(0 if self.waiting else timeout_s)) is None:
                break
            self._accept(data)
            timeout_s = 0
        if not self.waiting:
            return None
        self._queue.seek(self._read * self._record)
        data = self._queue.read(self._record)
        self._read += 1
        number, arrival = _QUEUED.unpack_from(data)
        lines = np.frombuffer(data, self._dtype, offset=_QUEUED.size)
        return Frame(number, lines.reshape(self._shape), arrival)

    def keep(self) -> None:
        self._keeping = True

    def rewind(self) -> None:
        self._read, self._keeping = 0, False

    def close(self) -> None:
        self._queue.close()
        super().close()

    def _accept(self, data: bytes) -> None:
        if data == STOP:
            self._stopped = True
            return
        try:
            number, lines = decode_lines(data, self._dtype)
            self._check(number, lines.shape)
        except ValueError as error:
            self.malformed += 1
            if self.malformed == 1:
                warn(f"Skipped a message, since {error}; any more are only counted.")
            return
        self._last = number
        with writing("the queue of frames in the temporary folder"):
            self._queue.seek(self._written * self._record)
            self._queue.write(_QUEUED.pack(number, time.time()) + lines.tobytes())
        self._written += 1

    def _check(self, number: int, shape: tuple[int, ...]) -> None:
        if shape != self._shape:
            raise ValueError(f"its frame has shape {shape} and not {self._shape}")
        if self._last is not None and number <= self._last:
            raise ValueError(f"its frame {number} comes after frame {self._last}")
        # One garbled number would put all later frames in the past, so a jump must be confirmed.
        if number > (self._last or 0) + _LONGEST_GAP and number - 1 != self._leap:
            self._leap = number
            raise ValueError(f"its frame {number} lies far ahead")
