"""NORA against an ordinary scan, on one rig, at equal lines per second and laser power."""
