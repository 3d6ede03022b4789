"""Priors: controlled continuity, maps of districts, Matern variograms and anisotropy."""
