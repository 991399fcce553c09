"""An ordinary scan, fixed rows and a comb on one rig, at equal lines per second and laser power."""
