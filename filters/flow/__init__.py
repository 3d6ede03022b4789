"""Multi-frame optical flow: a robust membrane field, filtered along its own motion."""

from filters.flow.sequence import Flow, stream

__all__ = ["Flow", "stream"]
