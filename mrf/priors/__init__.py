"""Priors: controlled continuity, Matern variograms and anisotropy."""
