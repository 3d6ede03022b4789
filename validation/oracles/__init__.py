"""Slow exact answers, from dense NumPy and SciPy alone."""
