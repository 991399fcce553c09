"""Femtonics' MESc: HDF5 with a group for each measurement, and a dataset for each channel."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from natsort import natsorted

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.wording import listed
from nora.io.access.hdf5 import Hdf5Array, as_text, open_hdf5
from nora.io.access.reading import OpenChoice
from nora.io.axes import ArraySource
from nora.io.recording import GridSource, Metadata, Recording, Request, ScaledSource, Source
from nora.io.units import length_um, rate_hz


def open_femtonics(path: Path, request: Request) -> Recording:
    with open_hdf5(path, "a Femtonics file") as file:
        unit = file[_choose_unit(path, file, request.dataset)]
        attrs, keys = unit.attrs, _channels(unit)
        if len({unit[key].shape for key in keys}) > 1:
            raise NoraError(f"The channels of {path} differ in size; export one from MESc.")
        sources: list[Source] = [ArraySource(Hdf5Array(unit[key]), "tyx") for key in keys]
        conversions = [
            Metadata(
                scale=_number(attrs, f"{key}_Conversion_ConversionLinearScale", 1),
                offset=_number(attrs, f"{key}_Conversion_ConversionLinearOffset", 0),
            )
            for key in keys
        ]
        if any(conversion.is_scaled for conversion in conversions):
            sources = list(map(ScaledSource, sources, conversions))
        # The third axis is depth in a stack, whose unit is then no time and gives no rate.
        third, size = _step(attrs, "Z", "ms"), length_um(*_step(attrs, "X", "um"))
        metadata = Metadata(rate_hz(*third), size, z_step_um=length_um(*third))
        names = [_text(attrs.get(f"{key}_Name", key)) for key in keys]
        details = {"dataset": unit.name.strip("/")}
    return Recording("Femtonics", GridSource([sources]), metadata, names, details=details)


def _choose_unit(path: Path, file: Any, dataset: str | None) -> str:
    units = natsorted(
        f"{session}/{unit}"
        for session in file
        if session.startswith("MSession")
        for unit in file[session]
        if unit.startswith("MUnit") and _channels(file[session][unit])
    )
    if not units:
        raise NoraError(f"{path} holds no measurement with frames; give a file that has one.")
    wanted = dataset and dataset.strip("/")
    chosen = [unit for unit in units if wanted in (None, unit, *unit.split("/"))]
    if len(chosen) == 1:
        return chosen[0]
    message = f"{path} needs a measurement; choose --dataset from {listed(chosen or units)}."
    raise OpenChoice(message, "dataset", chosen) if chosen else NoraError(message)


def _channels(unit: Any) -> list[str]:
    keys = (key for key in unit if re.fullmatch(r"Channel_\d+", key))
    return natsorted(key for key in keys if getattr(unit[key], "ndim", 0) == 3)


def _step(attrs: Any, axis: str, usual_unit: str) -> tuple[float, str]:
    size = _number(attrs, f"{axis}AxisConversionConversionLinearScale", 0)
    return size, _text(attrs.get(f"{axis}AxisConversionUnitName", "")) or usual_unit


def _number(attrs: Any, name: str, default: float) -> float:
    return float(np.ravel(attrs.get(name, default))[0])


def _text(value: Any) -> str:
    """MESc stores text as numbers: UTF-16 code units, or bytes of UTF-8 or Latin-1."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "iu":
        return as_text(value)
    codes: Array = value[value != 0]
    if value.itemsize > 1:
        return codes.astype("<u2").tobytes().decode("utf-16-le", "replace")
    try:
        return codes.tobytes().decode()
    except UnicodeDecodeError:
        return codes.tobytes().decode("latin-1")
