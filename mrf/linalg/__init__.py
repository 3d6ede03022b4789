"""Sparse Cholesky factors and multigrid."""

from mrf.linalg.cholesky.analysis import Analysis
from mrf.linalg.cholesky.factor import Cholesky
from mrf.linalg.multigrid.hierarchy import Multigrid

__all__ = ["Analysis", "Cholesky", "Multigrid"]
