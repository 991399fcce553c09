"""The napari plugin. Only `window/` imports napari or Qt."""
