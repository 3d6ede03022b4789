"""Find the jumps in sparse data with nothing to set: facets, a test, then the outline."""

from mrf.edges.jumps.detection import Jumps, find_jumps

__all__ = ["Jumps", "find_jumps"]
