"""A fitted movie in compact form, which renders its frames when they are read.

Rendering takes NumPy and SciPy alone, so that opening a stored model waits for no compiler.
"""
