"""Traces, metrics and the paper's experiments."""
