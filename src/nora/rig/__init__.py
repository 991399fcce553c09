"""Setting up a microscope: planning a scan, and measuring the blur."""
