"""Low-rank models of half-overlapping patches, fitted sixteen at a time."""
