"""Moves that draw, or minimise, a whole subgraph of low width at once."""
