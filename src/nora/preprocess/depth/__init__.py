"""Motion in depth, measured against a z-stack and taken out of the lines."""
