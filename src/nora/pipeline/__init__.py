"""Reconstruction of whole recordings: batches, blending, checkpoints and execution."""
