"""Whole tasks, from arrays or files to a result."""
