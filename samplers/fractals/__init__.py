"""Fractals of any Hurst exponent: spectral on a plain grid, and sums of plates on a cut one."""

from samplers.fractals.draw import fractal

__all__ = ["fractal"]
