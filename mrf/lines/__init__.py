"""Surfaces with jumps: the line process of Marroquin (1984), and finding jumps in data."""

from mrf.edges.jumps import Jumps, find_jumps
from mrf.lines.dual_lattice import vertex_table
from mrf.lines.process import LineProcess
from mrf.lines.restoration import potts_restoration

__all__ = ["Jumps", "LineProcess", "find_jumps", "potts_restoration", "vertex_table"]
