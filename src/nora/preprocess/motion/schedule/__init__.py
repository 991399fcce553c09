"""Frames that are out of step with the schedule, and motion that mimics that."""
