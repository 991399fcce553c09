"""The anatomy of simulated cortex."""
