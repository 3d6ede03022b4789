"""Hypothesis strategies for graphs, fields and state-space models."""
