"""Dense filters and smoothers, exact to rounding."""
