"""The mean image of registered lines, and the scales of their noise and activity."""
