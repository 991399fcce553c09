"""Fitting the time courses of known sources to scanned lines."""
