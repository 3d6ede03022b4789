"""A fitted space-time model of a stack of frames, and its posterior by local kriging."""

from filters.tracking.estimate import Tracked, estimate
from filters.tracking.tracking_model import Part, TrackingModel

__all__ = ["Part", "Tracked", "TrackingModel", "estimate"]
