"""The loop of `nora live`: frames in, and traces and pictures out."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import wait
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import warn
from nora.core.stack import ZStack
from nora.estimators.cells.online import Live, Reading
from nora.estimators.cells.online.picture import RunningPicture
from nora.estimators.cells.result import Cells
from nora.io.live.messages import Info, Picture, Stop, Values
from nora.io.live.publishing import Publisher
from nora.io.live.sources import Frame, FrameSource
from nora.io.live.tables import Tables
from nora.pipeline.live.learning import LiveLearner
from nora.pipeline.live.setup import Setup
from nora.pipeline.live.status import Status

USUAL_RATE_HZ = 30.0
_WAIT_S = 0.02
_PICTURE_S = 0.1
_LATE_S = 0.05  # a closed loop can no longer act on a frame this old
_STILL = np.zeros(2)


@dataclass(frozen=True)
class Ending:
    """When to stop: on request, after so many frames, or once none has come for so long."""

    requested: Callable[[], bool]
    frames: int | None = None
    idle_s: float | None = None


class Follower:
    """Follows one source. `focus`, `learn` and `trace` each read it from where it stands."""

    def __init__(
        self,
        source: FrameSource,
        setup: Setup,
        publisher: Publisher | None,
        status: Status,
        ending: Ending,
    ) -> None:
        self._source, self._setup, self._publisher = source, setup, publisher
        self._status, self._ending = status, ending
        self._picture = publisher and RunningPicture(setup.shape, *setup.slant)
        self._picture_due, self._heard = 0.0, math.inf
        self._rate = setup.frame_rate_hz or USUAL_RATE_HZ
        height, width = setup.shape
        self._info = Info(
            height=height, width=width, ids=[], centres=[], frame_rate_hz=setup.frame_rate_hz
        )

    def focus(self) -> None:
        """Publish the running picture, and nothing else."""
        self._publish(self._info)
        number = None
        for frame in self._frames():
            if frame is not None:
                self._draw(frame, _STILL)
                number = frame.number
            self._status.tick("Waiting for frames" if number is None else f"Frame {number}", 0)

    def learn(self, learner: LiveLearner) -> Cells | None:
        """Return the cells of the first frames, and go back to those. None if there were none."""
        self._publish(self._info)
        self._source.keep()
        for frame in self._frames():
            if frame is not None:
                learner.add(frame)
                self._draw(frame, _STILL)
            if learner.outcome is not None and learner.outcome.done():
                break
            gathering = f"Gathering frames to learn from: {learner.gathered} of {learner.frames}"
            self._status.tick("Learning the cells" if learner.outcome else gathering, 0)
        if learner.gathered and not self._ending.requested():
            learner.start()
        self._source.rewind()
        while learner.outcome is not None and not self._ending.requested():
            if wait([learner.outcome], _WAIT_S).done:
                return learner.outcome.result()
            self._status.tick("Learning the cells", 0)
            self._greet()
        return None

    def trace(
        self,
        cells: Cells,
        cells_file: Path | None,
        output: Path | None,
        record: Mapping[str, Any],
        event_threshold: float | None = None,
        z_stack: ZStack | None = None,
    ) -> None:
        """Publish and write the accepted cells' values. The output's files are replaced."""
        setup, status = self._setup, self._status
        tilt, bidirectional = setup.slant
        live = Live(
            cells,
            frame_rate_hz=setup.frame_rate_hz,
            tilt=tilt,
            bidirectional=bidirectional,
            event_threshold=event_threshold,
            stack=z_stack,
        )
        shown = np.flatnonzero(cells.accepted)
        if not len(shown):
            warn("No cell is accepted, so only the motion is given; learn from a longer stretch.")
        ids, centres = cells.ids[shown].tolist(), _centres(cells)[shown].round(2).tolist()
        where = None if cells_file is None else str(cells_file.absolute())
        with ExitStack() as stack:
            if tables := output and Tables(output, ids, setup.frame_rate_hz, live.has_stack):
                stack.callback(lambda: tables.describe({**record, "frames": vars(status.tally)}))
                stack.callback(tables.close)
                tables.describe(record)
            self._publish(replace(self._info, ids=ids, centres=centres, cells_file=where))
            status.ready(len(ids))
            expected = None
            for frame in self._frames():
                waiting = self._source.waiting // setup.fields
                if frame is not None:
                    if expected is not None and frame.number > expected:
                        live.skip(frame.number - expected)
                        status.missed(expected, frame.number - expected)
                    expected = frame.number + 1
                    reading = live.update(frame.lines, setup.rows_of(frame.number))
                    values = self._values(reading, frame, shown, waiting)
                    # Subscribers come first, since a closed loop waits for them.
                    self._publish(values)
                    status.traced(values, max(time.time() - frame.arrival, waiting / self._rate))
                    if tables:
                        tables.add(values, reading.depth_um)
                    self._draw(frame, values.shift)
                if tables:
                    tables.flush_if_due()
                status.tick("Waiting for frames", waiting)

    def close(self) -> None:
        self._publish(Stop())

    def _values(self, reading: Reading, frame: Frame, shown: Array, waiting: int) -> Values:
        return Values(
            frame=frame.number,
            arrival=frame.arrival,
            traces=reading.traces[shown],
            dff=reading.dff[shown],
            events=reading.events[shown],
            spikes=reading.spikes[shown],
            shift=reading.shift,
            lost=reading.lost,
            dark=reading.dark,
            late=waiting > max(_LATE_S * self._rate, 1),
        )

    def _frames(self) -> Iterator[Frame | None]:
        """Yield the chosen field's frames until the end, and None now and then while none comes."""
        source, ending, tally, count = self._source, self._ending, self._status.tally, 0
        while count != ending.frames and not source.ended:
            if ending.requested():
                tally.unread = source.waiting // self._setup.fields
                return
            frame = source.read(_WAIT_S)
            tally.malformed = source.malformed
            if frame is None:
                if ending.idle_s is not None and time.monotonic() - self._heard > ending.idle_s:
                    return
                self._greet()
                yield None
                continue
            self._heard = time.monotonic()
            number, field = divmod(frame.number, self._setup.fields)
            if field == self._setup.chosen:
                count += 1
                yield Frame(number, frame.lines, frame.arrival)

    def _draw(self, frame: Frame, shift: Array) -> None:
        self._greet()
        if not (self._picture and self._publisher and self._publisher.wants_pictures):
            return
        self._picture.add(frame.lines, self._setup.rows_of(frame.number), shift)
        if (now := time.monotonic()) >= self._picture_due:
            self._picture_due = max(self._picture_due + _PICTURE_S, now + _PICTURE_S / 2)
            self._publisher.send(Picture(frame.number, self._picture.take()))

    def _publish(self, message: Info | Values | Stop) -> None:
        if self._publisher is not None:
            self._publisher.send(message)

    def _greet(self) -> None:
        if self._publisher is not None:
            self._publisher.greet()


def _centres(cells: Cells) -> Array:
    places = np.indices(cells.mean_image.shape).reshape(2, -1).T
    totals = np.maximum(cells.profiles.sum(axis=1), 1e-30)
    return np.asarray(cells.profiles @ places / totals[:, None])
