"""The CSV files that `nora live` writes as it goes, with the columns of a cells file's."""

import json
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from nora.core.errors import NoraError
from nora.io.access.atomic import atomic_output, writing
from nora.io.live.messages import Values
from nora.io.provenance import encode_provenance

_FLUSH_S = 0.2
_SERIES = ("traces", "dff", "events", "spikes")


def live_files(path: Path) -> list[Path]:
    """Return `path` for the traces, then the other series' files, the frames' and the record."""
    if path.suffix.lower() != ".csv":
        raise NoraError(
            f"Live traces are written as CSV, which survives a crash; end {path} in .csv, and "
            "run nora cells on the lines afterwards for other formats."
        )
    tables = [path.with_stem(f"{path.stem}.{name}") for name in (*_SERIES[1:], "frames")]
    return [path, *tables, path.with_suffix(".json")]


class Tables:
    """Writes whole rows, several times a second. Check `live_files` first: they are replaced."""

    def __init__(
        self, path: Path, ids: Sequence[int], frame_rate_hz: float | None, has_depth: bool = False
    ) -> None:
        self._path, self._rate, self._style = path, frame_rate_hz, b",%.6g" * len(ids) + b"\n"
        *paths, self._record = live_files(path)
        with writing(path), ExitStack() as stack:
            self._files = [stack.enter_context(each.open("wb")) for each in paths]
            self._open = stack.pop_all()
        when = "frame,time_s" if frame_rate_hz else "frame"
        headers = ["".join(f",cell_{number}" for number in ids)] * len(_SERIES)
        headers.append(",arrival,shift_rows,shift_columns,lost,dark,late" + has_depth * ",depth_um")
        self._rows = [[f"{when}{header}\n".encode()] for header in headers]
        self._flushed = -_FLUSH_S
        self.flush_if_due()

    def add(self, values: Values, depth_um: float | None = None) -> None:
        when = b"%d" % values.frame + (
            b",%.6f" % (values.frame / self._rate) if self._rate else b""
        )
        for rows, name in zip(self._rows, _SERIES, strict=False):
            rows.append(when + self._style % tuple(getattr(values, name).tolist()))
        facts = values.arrival, *values.shift, values.lost, values.dark, values.late
        depth = b"" if depth_um is None else b",%.3f" % depth_um
        self._rows[-1].append(when + b",%.6f,%.3f,%.3f,%d,%d,%d" % facts + depth + b"\n")

    def flush_if_due(self) -> None:
        if time.monotonic() - self._flushed >= _FLUSH_S:
            self._flush()

    def describe(self, record: Mapping[str, Any]) -> None:
        """Write the settings and findings beside the tables."""
        with atomic_output(self._record, overwrite=True) as draft:
            content = json.loads(encode_provenance(record))
            draft.write_text(json.dumps(content, indent=2) + "\n", "ascii")

    def close(self) -> None:
        with writing(self._path), self._open:
            self._flush()

    def _flush(self) -> None:
        self._flushed = time.monotonic()
        with writing(self._path):
            for file, rows in zip(self._files, self._rows, strict=True):
                data = b"".join(rows)
                rows.clear()
                file.write(data)
                file.flush()
