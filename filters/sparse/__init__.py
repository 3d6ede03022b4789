"""Approximate filters whose cost grows in proportion to the state."""
