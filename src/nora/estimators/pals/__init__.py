"""Traces of known cells from a movie, by profile-assisted least squares."""
