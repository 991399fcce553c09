"""The checks of a scan and of a fit, and the one table of rules that gives every verdict."""
