"""TIFF pages, and the conventions that give them axes."""
