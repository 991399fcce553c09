"""A simulated microscope: tissue, activity, optics, motion and detector."""
