"""Graphs and cliques, potentials, Gaussian fields, priors and sparse linear algebra."""
