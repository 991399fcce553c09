"""ThorImage's raw files, described by the Experiment.xml beside them."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from natsort import natsorted

from nora.core.errors import NoraError, warn
from nora.core.wording import listed
from nora.io.axes import ArraySource
from nora.io.formats.raw import RawArray
from nora.io.reading import positive, reading
from nora.io.recording import Metadata, Recording, Sizes, check_sizes

EXPERIMENT = "Experiment.xml"
_CHANNELS = ("ChanA", "ChanB", "ChanC", "ChanD")
_DTYPE = np.dtype("<u2")


def find_raw_file(path: Path) -> Path | None:
    """Return the raw movie that a folder, its Experiment.xml or the file itself stands for."""
    if path.suffix.lower() == ".raw" and path.is_file():
        if not path.with_name(EXPERIMENT).is_file():
            raise NoraError(
                f"{path} has no {EXPERIMENT} beside it to give its size; copy that too."
            )
        if path.stem == "ROIMask":
            raise NoraError(f"{path} is a mask and holds no movie; give its folder.")
        return path
    folder = path.parent if path.name == EXPERIMENT else path
    if not (folder / EXPERIMENT).is_file():
        return None
    found = natsorted(folder.glob("Image*.raw"), key=str)
    if len(found) > 1:
        names = listed(file.name for file in found)
        raise NoraError(f"{folder} holds several recordings; give one of {names}.")
    return found[0] if found else None


def read_experiment(folder: Path) -> dict[str, str]:
    """Return the settings as `{"Element.attribute": value}`."""
    with reading(folder / EXPERIMENT, "ThorImage settings"):
        root = ElementTree.parse(folder / EXPERIMENT).getroot()
    return {f"{node.tag}.{key}": value for node in root.iter() for key, value in node.items()}


def experiment_metadata(settings: dict[str, str]) -> Metadata:
    rate = positive(settings.get("LSM.frameRate"))
    averaged = _count(settings, "LSM.averageNum") if settings.get("LSM.averageMode") == "1" else 1
    return Metadata(
        rate and rate / averaged / sum(_planes_and_flyback(settings)),
        positive(settings.get("LSM.pixelSizeUM") or settings.get("LSM.pixelWidthUM")),
    )


def open_thorimage(raw: Path) -> Recording:
    settings = read_experiment(raw.parent)
    with reading(raw.with_name(EXPERIMENT), "ThorImage settings"):
        height, width = int(settings["LSM.pixelY"]), int(settings["LSM.pixelX"])
        mask = int(settings.get("ChannelEnable.Set") or settings["LSM.channel"])
    names = [name for bit, name in enumerate(_CHANNELS) if mask >> bit & 1]
    planes, flyback = _planes_and_flyback(settings)
    check_sizes(Sizes(1, planes + flyback, len(names), height, width), raw)

    pages, spare_bytes = divmod(raw.stat().st_size, height * width * _DTYPE.itemsize)
    if settings.get("Streaming.enable", "1") == "1":
        claimed = _count(settings, "Streaming.frames", 0)
    else:
        claimed = _count(settings, "Timelapse.timepoints", 0) * planes
    # Unless told otherwise, ThorImage stores all four channels when more than one is on.
    only_enabled = settings.get("RawData.onlyEnabledChannels")
    has_all = only_enabled == "0" or (only_enabled is None and pages == claimed * len(_CHANNELS))
    if has_all and len(names) > 1 and pages != claimed * len(names):
        names = list(_CHANNELS)
    frames, spare_pages = divmod(pages, (planes + flyback) * len(names))
    check_sizes(Sizes(frames, planes, len(names), height, width), raw)
    if spare_bytes or spare_pages:
        warn(f"{raw} is cut off: reading its {frames} whole frames.")
    elif claimed and claimed * len(names) != pages:
        warn(
            f"{EXPERIMENT} claims {claimed} frames, but {raw} holds {pages // len(names)}; "
            "trusting the data."
        )
    shape = (frames, planes + flyback, len(names), height, width)
    source = ArraySource(RawArray(raw.absolute(), shape, _DTYPE), "tzcyx")
    source.sizes = source.sizes._replace(planes=planes)
    return Recording("ThorImage raw", source, experiment_metadata(settings), names)


def _planes_and_flyback(settings: dict[str, str]) -> tuple[int, int]:
    if settings.get("Streaming.enable", "1") != "1":
        return (_count(settings, "ZStage.steps") if settings.get("ZStage.enable") != "0" else 1), 0
    if settings.get("Streaming.zFastEnable") == "1":
        return _count(settings, "ZStage.steps"), _count(settings, "Streaming.flybackFrames", 0)
    return 1, 0


def _count(settings: dict[str, str], key: str, default: int = 1) -> int:
    return int(positive(settings.get(key)) or 0) or default
