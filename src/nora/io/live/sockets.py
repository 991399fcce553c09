"""ZeroMQ sockets from the addresses that users type."""

import re
from typing import Any

from nora.core.errors import NoraError, import_extra

_ADDRESS = re.compile(r"(?:tcp://)?(?:([\w.*-]*):)?(\d{1,5}|\*)", re.ASCII)
_LOOPBACK = "127.0.0.1"


def zeromq() -> Any:
    return import_extra("zmq", "live")


def is_address(text: str) -> bool:
    """Whether `text` names a socket, and not a file."""
    return "://" in text


def endpoint(address: str | int) -> str:
    """Spell out `PORT`, `HOST:PORT` or `tcp://HOST:PORT`. The host is loopback unless named."""
    found = _ADDRESS.fullmatch(str(address))
    if not found or (found[2] != "*" and int(found[2]) > 65_535):
        raise NoraError(
            f"{address} is no address; give a port such as 5556, or tcp://HOST:PORT to reach "
            "beyond this computer."
        )
    host = _LOOPBACK if found[1] in (None, "", "localhost") else found[1]
    return f"tcp://{host}:{found[2]}"


class Socket:
    """A socket with its own context. Port 0 lets the system pick one, which `address` then has."""

    def __init__(self, kind: str, address: str | int, *, bind: bool, **options: int) -> None:
        self._zmq = zmq = zeromq()
        target = endpoint(address)
        self._context = zmq.Context()
        self._socket = self._context.socket(getattr(zmq, kind))
        for name, value in ({"linger": 0} | options).items():
            setattr(self._socket, name, value)
        try:
            (self._socket.bind if bind else self._socket.connect)(target)
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            raise NoraError(
                f"Cannot {'listen on' if bind else 'connect to'} {target} "
                f"({zmq.strerror(error.errno)}); choose another address."
            ) from error
        self.address: str = self._socket.last_endpoint.decode() if bind else target

    def close(self) -> None:
        self._context.destroy()

    def _take(self, timeout_s: float | None) -> bytes | None:
        """Return the next message, or None if none comes in time."""
        if not self._socket.poll(None if timeout_s is None else max(round(1e3 * timeout_s), 0)):
            return None
        return b"".join(self._socket.recv_multipart())
