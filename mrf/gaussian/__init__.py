"""The Gaussian field: its solver, variances and evidence, and kriging."""
