"""The paper's experiments and the sweeps around them, for `nora reproduce`."""
