"""Cells as plots, as a page, and as text."""
