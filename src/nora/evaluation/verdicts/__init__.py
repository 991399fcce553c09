"""The verdicts that need a truth."""
