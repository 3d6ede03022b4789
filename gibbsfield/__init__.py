"""Whole tasks, file formats, map coordinates, plots and the command line."""
