"""Sparse Cholesky factors and multigrid."""
