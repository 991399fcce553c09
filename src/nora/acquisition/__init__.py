"""Schedules, scanner timing, calibration and sampling theory."""
