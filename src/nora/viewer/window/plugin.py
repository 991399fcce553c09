"""What napari and `nora view` call."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import napari
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QVBoxLayout, QWidget

from nora.viewer.layers import LayerData, layers_of
from nora.viewer.opening import Opened, open_path
from nora.viewer.window import canvas
from nora.viewer.window.workbench import Workbench

_PLUGIN, _PANEL = "nora-microscopy", "Panel"
_LEAST_SIZE_PX = 1280, 860


class Panel(QWidget):
    """Holds the window's controls for as long as its dock is open."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        workbench = Workbench.of(napari_viewer)
        QVBoxLayout(self).addWidget(workbench.controls)
        # Qt would delete the controls along with a panel that nothing refers to.
        workbench.holder = self


def show_panel(viewer: Any) -> Workbench:
    viewer.window.add_plugin_dock_widget(_PLUGIN, _PANEL)
    return Workbench.of(viewer)


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]]:
    """napari's reader. It takes every path on offer, so that a fault is named and not hidden."""
    return _read


def _read(paths: str | list[str]) -> list[LayerData]:
    each_path = [paths] if isinstance(paths, str) else paths
    opened = [each for path in each_path for each in open_path(Path(path))]
    layers = [layer for each in opened for layer in layers_of(each)]
    if (viewer := napari.current_viewer()) is not None:
        show_panel(viewer)
    return layers


def open_window(opened: Sequence[Opened], live: str | None = None) -> Workbench:
    """Show a window with the panel, and follow `nora live` if its address is given."""
    viewer = napari.Viewer(title="NORA")
    workbench = show_panel(viewer)
    window = workbench.window
    available = window.screen().availableSize()
    window.resize(window.size().expandedTo(QSize(*_LEAST_SIZE_PX).boundedTo(available)))
    canvas.add_layers(viewer, opened)
    if opened:
        canvas.go_to_time(viewer, opened[0].first_frame * opened[0].frame_time)
    if live is not None:
        workbench.tabs.setCurrentWidget(workbench.follower)
        workbench.follower.address.setText(live)
        workbench.follower.follow()
    return workbench
