"""Metadata on the animal, session and indicator, which NWB requires and recordings lack."""

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from datetime import UTC, datetime
from typing import Any

from nora.core.errors import NoraError

_NUMBER = r"\d+(?:\.\d+)?"
_DATE_PART = "".join(f"(?:{_NUMBER}{unit})?" for unit in "YMWD")
_TIME_PART = "".join(f"(?:{_NUMBER}{unit})?" for unit in "HMS")
_DURATION = rf"P(?=\d|T\d){_DATE_PART}(?:T(?=\d){_TIME_PART})?"
_AGE = rf"{_DURATION}(?:/(?:{_DURATION})?)?|/{_DURATION}"
_SPECIES = r"[A-Z][a-z]* [a-z]+( [a-z]+)?|http://purl\.obolibrary\.org/obo/NCBITaxon_\d+"
_WORM = "Caenorhabditis elegans"
_LATIN = {
    "mouse": "Mus musculus",
    "rat": "Rattus norvegicus",
    "zebrafish": "Danio rerio",
    "c. elegans": _WORM,
}
_SEXES = {"MALE": "M", "FEMALE": "F", "UNKNOWN": "U", "OTHER": "O"}


@dataclass(frozen=True, kw_only=True)
class Session:
    """What an NWB file says of the experiment. Other formats keep it in their provenance.

    Args:
        subject_id: The animal's name or number. NWB archives need it.
        species: In Latin, such as "Mus musculus".
        sex: M, F, O (other) or U (unknown); XX or XO for C. elegans.
        age: As an ISO 8601 duration, such as P90D for 90 days, or a range such as P8W/P10W.
        session_start: When the recording began, such as 2025-03-14T09:30+01:00. Local time if it
            has no zone.
        session_id: The lab's name for the session.
        session_description: What was done.
        experimenter: As "Last, First". Separate several with semicolons.
        institution: Where it was done.
        indicator: Such as GCaMP8m.
        location: The brain area, such as VISp.
        excitation_nm: The laser's wavelength.
        emission_nm: The wavelength that was collected.
    """

    subject_id: str | None = None
    species: str | None = None
    sex: str | None = None
    age: str | None = None
    session_start: str | None = None
    session_id: str | None = None
    session_description: str | None = None
    experimenter: str | None = None
    institution: str | None = None
    indicator: str | None = None
    location: str | None = None
    excitation_nm: float | None = None
    emission_nm: float | None = None

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if value is not None:
                object.__setattr__(self, name, _checked(name, value))
        sexes = ("XX", "XO") if self.species == _WORM else ("M", "F", "O", "U")
        if (self.sex or "U") not in sexes:
            raise NoraError(f"NWB takes the sex as one of {', '.join(sexes)}; give --sex as one.")
        if (self.species or self.sex or self.age) and not self.subject_id:
            raise NoraError("The subject has no name; give --subject-id too.")

    def to_provenance(self) -> dict[str, Any]:
        """Return the entry that carries the session in an output's provenance, if it needs one."""
        given = {name: value for name, value in asdict(self).items() if value is not None}
        return {"session": given} if given else {}

    @classmethod
    def from_provenance(cls, provenance: Mapping[str, Any] | None) -> "Session":
        """Return the session in a provenance record, which may hold anything else too."""
        given = (provenance or {}).get("session")
        if not isinstance(given, Mapping):
            return cls()
        return cls(**{field.name: given.get(field.name) for field in fields(cls)})


def _checked(name: str, value: Any) -> str | float | None:
    """Return a value in the spelling that NWB asks for."""
    flag = f"--{name.replace('_', '-')}"
    if name.endswith("_nm"):
        if not isinstance(value, int | float) or not 100 <= value <= 10_000:
            raise NoraError(f"{flag} {value} is no wavelength in nanometres; give one such as 920.")
        return float(value)
    # HDF5 holds neither NUL nor the stray bytes of a terminal in another encoding.
    text = str(value).replace("\0", "").encode("utf-8", "replace").decode().strip()
    if not text:
        return None
    if name.endswith("_id") and "/" in text:
        raise NoraError(f"{flag} {text} has a slash, which NWB archives refuse; use - or _.")
    if name == "sex":
        return _SEXES.get(text.upper(), text.upper())
    if name == "species":
        text = _LATIN.get(text.lower(), text if "://" in text else text.capitalize())
        if not re.fullmatch(_SPECIES, text):
            raise NoraError(f'{flag} {value} is no Latin name; give one such as "Mus musculus".')
    if name == "age":
        text = text.upper()
        if not re.fullmatch(_AGE, text):
            raise NoraError(f"{flag} {value} is no ISO 8601 duration; write P90D for 90 days.")
    return _checked_start(text) if name == "session_start" else text


def _checked_start(text: str) -> str:
    try:
        start = datetime.fromisoformat(text)
        start = start if start.tzinfo else start.astimezone()
    except (ValueError, OverflowError, OSError):
        raise NoraError(
            f"--session-start {text} is no date and time; write it as 2025-03-14T09:30."
        ) from None
    if start > datetime.now(UTC):
        raise NoraError(f"--session-start {text} lies in the future; check its date and zone.")
    return start.isoformat()
