"""Minimise or sample an `mrf.lines.LineProcess` with its own compiled moves."""

from samplers.lines.minimisers import Reconstruction, anneal, graduated
from samplers.lines.posterior import Posterior, sample

__all__ = ["Posterior", "Reconstruction", "anneal", "graduated", "sample"]
