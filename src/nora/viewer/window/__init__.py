"""The widgets, and what ties them to a napari window."""
