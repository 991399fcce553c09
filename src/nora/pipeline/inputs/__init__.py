"""Opening scans, and cutting them from ordinary recordings."""
