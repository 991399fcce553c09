"""Noise, motion and the reconstruction methods."""
