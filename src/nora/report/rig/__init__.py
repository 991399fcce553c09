"""The text and pictures of plans and calibrations."""
