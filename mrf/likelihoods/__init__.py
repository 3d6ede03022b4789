"""Data that are not Gaussian, on a Gaussian field: counts, heavy tails, limits and your own."""

from mrf.likelihoods.families import Binomial, Gaussian, Poisson, Student
from mrf.likelihoods.importance import ImportanceCheck
from mrf.likelihoods.latent_field import LatentField
from mrf.likelihoods.likelihood import Custom, Likelihood
from mrf.likelihoods.limits import Bounded, Censored
from mrf.likelihoods.warping import Warp

__all__ = [
    "Binomial",
    "Bounded",
    "Censored",
    "Custom",
    "Gaussian",
    "ImportanceCheck",
    "LatentField",
    "Likelihood",
    "Poisson",
    "Student",
    "Warp",
]
