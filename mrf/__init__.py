"""Graphs and cliques, potentials, Gaussian fields, priors and sparse linear algebra."""

from mrf import errors, fitting, fourier, geodesic, likelihoods, linalg, lines
from mrf.domain.cuts import EdgeMask
from mrf.domain.domain import Domain
from mrf.fitting.evidence_fit import Fit, fit
from mrf.fitting.integration import Mixture, integrate
from mrf.fitting.pseudo_likelihood import PseudoLikelihood
from mrf.gaussian.field import GaussianField
from mrf.markov.field import MarkovField
from mrf.markov.lattices import lattice
from mrf.markov.potential import Potential
from mrf.markov.ranges import Angle, Interval
from mrf.markov.spins import ising, potts
from mrf.priors.anisotropy import anisotropy
from mrf.priors.areal import besag, bym2
from mrf.priors.smoothness import controlled_continuity, membrane, thin_plate
from mrf.runtime.progress import show_progress

__all__ = [
    "Angle",
    "Domain",
    "EdgeMask",
    "Fit",
    "GaussianField",
    "Interval",
    "MarkovField",
    "Mixture",
    "Potential",
    "PseudoLikelihood",
    "anisotropy",
    "besag",
    "bym2",
    "controlled_continuity",
    "errors",
    "fit",
    "fitting",
    "fourier",
    "geodesic",
    "integrate",
    "ising",
    "lattice",
    "likelihoods",
    "linalg",
    "lines",
    "membrane",
    "potts",
    "show_progress",
    "thin_plate",
]
