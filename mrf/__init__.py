"""Graphs and cliques, potentials, Gaussian fields, priors and sparse linear algebra."""

from mrf import errors, fitting, fourier, geodesic, linalg, lines
from mrf.gaussian.cuts import EdgeMask
from mrf.gaussian.field import GaussianField
from mrf.gaussian.priors import anisotropy, controlled_continuity, membrane, thin_plate
from mrf.markov.field import MarkovField
from mrf.markov.lattices import lattice
from mrf.markov.potential import Potential
from mrf.markov.spins import ising, potts
from mrf.runtime.progress import show_progress

__all__ = [
    "EdgeMask",
    "GaussianField",
    "MarkovField",
    "Potential",
    "anisotropy",
    "controlled_continuity",
    "errors",
    "fitting",
    "fourier",
    "geodesic",
    "ising",
    "lattice",
    "linalg",
    "lines",
    "membrane",
    "potts",
    "show_progress",
    "thin_plate",
]
