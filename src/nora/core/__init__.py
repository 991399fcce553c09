"""The scan, the lazy movie, the blur and the forward operator. No files and no printing."""
