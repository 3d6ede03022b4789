"""The graph that a model's own matrices draw between sites that have no places."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import sparse

from filters.models.dynamics import Dynamics, noise_of
from filters.models.observation import Observation
from filters.models.states import States
from mrf.gaussian.field import GaussianField, terms_of
from mrf.gaussian.terms import LOCAL_ENTRIES
from mrf.linalg.entries import as_sparse

_PROFILE_REACH = 16  # places along a flat state; set by trial


def linked(
    states: States,
    fields: Iterable[GaussianField | None],
    dynamics: Iterable[Dynamics] = (),
    observation: Observation | None = None,
) -> States:
    """The states with their `links`, if they are flat, have no places, and are no profile."""
    domain = states.domain
    if len(domain.grid) > 1 or domain.coordinates is not None or any(domain.periodic):
        return states
    matrices = [terms_of(field).matrix for field in fields if field]
    for step in (step for step in dynamics if isinstance(step, Dynamics)):
        matrices += [step.A, noise_of(step).matrix if step.B is None else step.B.T @ step.B]
    if isinstance(observation, Observation):
        local = abs(observation.C[np.flatnonzero(np.diff(observation.C.indptr) <= LOCAL_ENTRIES)])
        matrices.append(local.T @ local)
    ends = np.hstack([matrix.nonzero() for matrix in matrices]) // states.components
    ends = ends[:, ends.max(axis=0, initial=0) < domain.grid[0]]  # global nodes link to all
    if np.abs(ends[0] - ends[1]).max(initial=0) <= _PROFILE_REACH:
        return states
    links = sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), domain.grid * 2)
    return replace(states, links=as_sparse(links + links.T))
