"""Givens sweeps, and the square-root filter that is built on them."""
