"""Two estimators that are not field inference: jumps found in data, and a guide image."""
