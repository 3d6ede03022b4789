"""State-space models, and builders for their ingredients."""
