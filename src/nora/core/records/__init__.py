"""Plain data that results, files and reports share."""
