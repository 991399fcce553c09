"""Learning where the sources of a recording are, and which of them are cells."""
