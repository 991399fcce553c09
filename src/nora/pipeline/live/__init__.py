"""Following a scan as it is recorded, and playing one back as if it were."""
