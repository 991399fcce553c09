"""Cells, and their traces from scanned lines or from a movie."""
