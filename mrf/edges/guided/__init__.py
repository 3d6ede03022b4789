"""Guided interpolation with nothing to set: a random walk on the guide, checked on its samples."""

from mrf.edges.guided.guided_surface import GuidedSurface, interpolate

__all__ = ["GuidedSurface", "interpolate"]
