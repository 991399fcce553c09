"""Publishing the results of `nora live`, and subscribing to them."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

from nora.io.live.messages import (
    INFO,
    PICTURE,
    SPIKES,
    STOP,
    VALUES,
    FrameSpikes,
    Info,
    Message,
    Picture,
    Stop,
    Values,
    decode,
    encode,
)
from nora.io.live.sockets import Socket

_QUEUED_MESSAGES = 1000  # two for each frame
_LINGER_MS = 500
_LONGEST_SUBSCRIPTION = 256


class Publisher(Socket):
    """Sends to whoever subscribes, and never waits: a subscriber that lags misses messages."""

    def __init__(self, address: str | int) -> None:
        options = {"sndhwm": _QUEUED_MESSAGES, "maxmsgsize": _LONGEST_SUBSCRIPTION}
        super().__init__("XPUB", address, bind=True, xpub_verbose=1, linger=_LINGER_MS, **options)
        self._info: bytes | None = None
        self._picture_prefixes: set[bytes] = set()

    @property
    def wants_pictures(self) -> bool:
        return bool(self._picture_prefixes)

    def send(self, message: Message) -> None:
        """Publish a message. The latest `Info` also goes to everyone who subscribes later."""
        self.greet()
        if isinstance(message, Values) and message.spikes is not None:
            self._socket.send(encode(FrameSpikes(message.frame, message.spikes)))
        data = encode(message)
        if isinstance(message, Info):
            self._info = data
        self._socket.send(data)

    def greet(self) -> None:
        """Answer new subscribers. Call it now and then while there is nothing to send."""
        joined = False
        while self._socket.get(self._zmq.EVENTS) & int(self._zmq.POLLIN):
            request = self._socket.recv()
            subscribes, prefix = request[:1] == b"\1", request[1:]
            joined |= subscribes and INFO.startswith(prefix)
            if PICTURE.startswith(prefix):
                (self._picture_prefixes.add if subscribes else self._picture_prefixes.discard)(
                    prefix
                )
        if joined and self._info is not None:
            self._socket.send(self._info)


class Subscriber(Socket):
    """Receives what `nora live --publish ADDRESS` sends. Either may be started first.

    Iterating yields `Values`, and `Picture`s if asked for, until the run ends. Use it from one
    thread at a time.

    Attributes:
        info: The field's size and the cells' ids, or None until they have come.
        missed: Frames whose values never came, since this subscriber lagged or the rig lost them.
    """

    def __init__(self, address: str | int, *, values: bool = True, pictures: bool = False) -> None:
        super().__init__("SUB", address, bind=False, rcvhwm=_QUEUED_MESSAGES)
        # Those who have the `Info` are sure to get all that follows it, so it is asked for last.
        tags = {SPIKES: values, VALUES: values, PICTURE: pictures, STOP: True, INFO: True}
        for tag, wanted in tags.items():
            if wanted:
                self._socket.subscribe(tag)
        self.info: Info | None = None
        self.missed = 0
        self._last_frame: int | None = None
        self._spikes: FrameSpikes | None = None

    def receive(self, timeout_s: float | None = None) -> Message | None:
        """Return the next message, or None if none comes in time. `Info` comes when it changes."""
        deadline = None if timeout_s is None else time.monotonic() + timeout_s
        while (data := self._take(deadline and deadline - time.monotonic())) is not None:
            message = decode(data)
            if isinstance(message, FrameSpikes):
                self._spikes = message
                continue
            if isinstance(message, Info):
                if message == self.info:
                    continue
                self.info, self._last_frame = message, None
            elif isinstance(message, Values):
                if self._last_frame is not None:
                    self.missed += max(message.frame - self._last_frame - 1, 0)
                self._last_frame, before, self._spikes = message.frame, self._spikes, None
                if before is not None and before.frame == message.frame:
                    message = replace(message, spikes=before.spikes)
            if message is not None:
                return message
        return None

    def __iter__(self) -> Iterator[Values | Picture]:
        while not isinstance(message := self.receive(), Stop):
            if isinstance(message, Values | Picture):
                yield message

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
