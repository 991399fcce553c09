"""Preparing a simulation or a full recording to serve as the truth."""
