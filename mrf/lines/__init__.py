"""Surfaces with jumps: the line process of Marroquin (1984), and finding jumps in data."""

from mrf.lines.cliques import vertex_table
from mrf.lines.jumps import Jumps, find_jumps
from mrf.lines.process import LineProcess
from mrf.lines.restoration import potts_restoration

__all__ = ["Jumps", "LineProcess", "find_jumps", "potts_restoration", "vertex_table"]
