"""Compiling kernels, spreading them over threads, and their vector types."""
