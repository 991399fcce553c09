"""What a check found, as data. `diagnostics.rules` grades it and renders its sentence."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

Level: TypeAlias = Literal["good", "caution", "bad", "unknown"]


@dataclass(frozen=True)
class Diagnostic:
    """One observation about a scan or a result.

    Attributes:
        code: The name of its rule. Files store it, so a released code is never renamed.
        frames: The frames that its sentence names.
        values: The numbers and names that its sentence gives, as values that JSON can hold.
        batch: The `(start, stop)` frames of the batch that showed it, if there were several.
        repeats: How many other batches showed the same.
    """

    code: str
    level: Level
    frames: tuple[int, ...] = ()
    values: Mapping[str, Any] = field(default_factory=dict)
    batch: tuple[int, int] | None = None
    repeats: int = 0

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Diagnostic":
        """Read what JSON made of `vars(diagnostic)`."""
        batch = record["batch"] and (record["batch"][0], record["batch"][1])
        frames, values = tuple(record["frames"]), dict(record["values"])
        return cls(record["code"], record["level"], frames, values, batch, record["repeats"])
