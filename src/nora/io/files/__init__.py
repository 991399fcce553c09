"""NORA's own files, one module for each."""
