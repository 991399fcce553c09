"""Frames that arrive while the microscope scans, and the values that go out for each."""
