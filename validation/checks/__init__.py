"""Checks of anyone's filter or sampler."""
