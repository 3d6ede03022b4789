"""Fractals to specification: of any spectrum, cut by faults, through points, endless or refined."""

from samplers.fractals.draw import fractal
from samplers.fractals.refinement import refine

__all__ = ["fractal", "refine"]
