"""Samplers that need a Gaussian field."""
