"""Fitting the traces of known footprints to scanned lines."""
