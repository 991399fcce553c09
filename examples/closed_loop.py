"""React to one cell's events while `nora live --publish 5556` runs. It needs no part of NORA.

python examples/closed_loop.py tcp://127.0.0.1:5556 CELL_ID
"""

import json
import struct
import sys

import numpy as np
import zmq

HEADER = struct.Struct("<4sIQdffI4x")


def stimulate(frame: int, size: float) -> None:
    """Put your own trigger here."""
    print(f"frame {frame}: event of size {size:.1f}", flush=True)


def main(address: str, cell_id: int) -> None:
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.connect(address)
        for tag in (b"VALS", b"STOP", b"INFO"):
            socket.subscribe(tag)
        ids = []
        while (message := socket.recv()) != b"STOP":
            if message.startswith(b"INFO"):
                ids = json.loads(message[4:])["ids"]
                if ids and cell_id not in ids:
                    sys.exit(f"There is no cell {cell_id}.")
                print(f"Following {len(ids)} cells.", flush=True)
            elif ids:
                _, cells, frame, _arrival, _down, _right, flags = HEADER.unpack_from(message)
                values = np.frombuffer(message, "<f4", offset=HEADER.size)
                _traces, _dff, events = values.reshape(3, cells)
                size = events[ids.index(cell_id)]
                if size > 0 and not flags:  # never act on a frame that is lost, dark or late
                    stimulate(frame, size)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
