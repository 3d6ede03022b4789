"""Geometry: grids, graphs and points, with their masks, cuts, interpolation and ordering."""
