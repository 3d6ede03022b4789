"""Find the jumps in sparse data with nothing to set: facets, a test, then the outline."""

from mrf.lines.jumps.search import Jumps, find_jumps

__all__ = ["Jumps", "find_jumps"]
