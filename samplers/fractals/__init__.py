"""Fractals to specification: of any spectrum, cut by faults, through points, endless or refined."""

from samplers.fractals.draw import fractal

__all__ = ["fractal"]
