"""A state-space model that is fitted to a stack of frames with gaps, and its filter."""

from filters.tracking.estimate import Tracked, estimate
from filters.tracking.tracking_model import Part, TrackingModel

__all__ = ["Part", "Tracked", "TrackingModel", "estimate"]
