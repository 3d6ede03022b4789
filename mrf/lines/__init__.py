"""Surfaces with jumps: the line process of Marroquin (1984), and finding jumps in data."""
