"""Swendsen-Wang cluster moves for Ising and Potts fields."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mrf.errors import InputError
from mrf.markov.field import MarkovField
from mrf.runtime.disjoint_sets import root_of
from mrf.runtime.executors import Executor
from mrf.runtime.kernels import bare_kernel
from mrf.runtime.streams import bits, substream, uniform
from mrf.typing import Floats, Seed
from samplers.chain import Chain
from samplers.convergence import disagreement, warn_of
from samplers.driver import Walker, run_walkers
from samplers.sites.discrete_updates import heat_bath
from samplers.sites.plans import checked_start
from samplers.sites.potts_energy import potts_energy
from samplers.sites.stuck import mark_stuck

_Indices = NDArray[np.uint32]


class _Links(NamedTuple):
    """Link e bonds with chance `limits[e] / 2^32` if its ends differ just when `opposed[e]`."""

    first: _Indices
    second: _Indices
    opposed: NDArray[np.bool_]
    limits: _Indices


@dataclass(frozen=True)
class PottsForm:
    """A field as links that favour equal (or, with two states, opposite) ends, plus site energies.

    `site_energies` has a row for each node, or none at all if every state is alike to every node.
    """

    states: int
    links: _Links
    site_energies: Floats
    size: int


def potts_form(field: Any) -> PottsForm | None:
    """The form that cluster moves need, or None if the field has none."""
    if (energy := potts_energy(field)) is None:
        return None
    (pairs, strength, energies), states = energy, energy.sites.shape[1]
    if states > 2 and (strength < 0).any():
        return None
    given = field.clamped[:, None]
    energies[~np.isnan(given) & (given != np.arange(states))] = np.inf
    for node in np.flatnonzero(np.isinf(energies).all(axis=1)):
        raise InputError(f"node {field.domain.name(node)!r} has no allowed state")
    limits = np.minimum(np.rint(-np.expm1(-abs(strength)) * 2.0**32), 2**32 - 1).astype(np.uint32)
    first, second = pairs.T.astype(np.uint32, order="C")
    links = _Links(first, second, strength < 0, limits)
    is_biased = (energies != energies[:, :1]).any()
    return PottsForm(states, links, energies if is_biased else energies[:0], field.size)


@bare_kernel
def _grow_clusters(
    links: _Links, state: NDArray[np.int32], stream: int, bonds: _Indices, parents: _Indices
) -> None:
    """Draw the bonds, and leave in `parents` the first site of each site's cluster."""
    count = np.uint64(0)
    for link in range(links.first.size):  # without a branch, which would be a coin toss
        differ = state[links.first[link]] != state[links.second[link]]
        is_drawn = np.uint32(bits(stream, link) >> np.uint64(32)) < links.limits[link]
        bonds[count] = link
        count += np.uint64((differ == links.opposed[link]) & is_drawn)
    for site in range(parents.size):
        parents[site] = site
    for bond in range(count):
        one = root_of(parents, parents[links.first[bonds[bond]]])
        other = root_of(parents, parents[links.second[bonds[bond]]])
        parents[max(one, other)] = min(one, other)
    for site in range(parents.size):
        parents[site] = parents[parents[site]]


@bare_kernel
def _relabel(
    states: int,
    site_energies: Floats,
    parents: _Indices,
    stream: int,
    totals: Floats,
    shifts: NDArray[np.int32],
    state: NDArray[np.int32],
) -> None:
    """Add one shift, modulo the number of states, to all the sites of each cluster."""
    if len(site_energies):
        for site in range(state.size):
            for shift in range(states):
                energy = site_energies[site, (state[site] + shift) % states]
                earlier = 0.0 if parents[site] == site else totals[parents[site], shift]
                totals[parents[site], shift] = earlier + energy
        for site in range(state.size):
            if parents[site] == site:
                shifts[site] = heat_bath(totals[site], states, uniform(stream, site))
    else:
        for site in range(state.size):
            shifts[site] = int(uniform(stream, site) * states)
    for site in range(state.size):
        moved = state[site] + shifts[parents[site]]
        state[site] = moved - states * (moved >= states)


class _ClusterWalker(Walker):
    def __init__(
        self, form: PottsForm, start: Floats | None, key: int, twin: int | None = None
    ) -> None:
        if start is None:
            rng = np.random.default_rng(key if twin is None else twin)
            noise = rng.random((form.size, form.states))
            is_forbidden = np.isinf(form.site_energies) if len(form.site_energies) else False
            ranks = (noise if twin is None else 1 - noise) + is_forbidden
            start = np.argmin(ranks, axis=1).astype(np.float64)
        labels = start[: len(form.site_energies), None].astype(np.int64)
        if np.isinf(np.take_along_axis(form.site_energies, labels, axis=1)).any():
            raise InputError("start is a forbidden state")
        self.form, self.key, self.sweeps = form, key, 0
        self.state = start.astype(np.int32)
        self._bonds = np.empty(form.links.first.size + 1, np.uint32)
        self._parents = np.empty(form.size, np.uint32)
        self._scratch = np.empty_like(form.site_energies), np.empty(form.size, np.int32)

    def advance(self, steps: int) -> None:
        form, parents = self.form, self._parents
        for sweep in range(self.sweeps, self.sweeps + steps):
            bonding, labelling = substream(self.key, 2 * sweep), substream(self.key, 2 * sweep + 1)
            _grow_clusters(form.links, self.state, bonding, self._bonds, parents)
            _relabel(
                form.states, form.site_energies, parents, labelling, *self._scratch, self.state
            )
        self.sweeps += steps

    def read(self) -> NDArray[np.int32]:
        return self.state


def swendsen_wang(
    field: MarkovField,
    draws: int = 1000,
    *,
    chains: int = 2,
    burn_in: int = 100,
    thin: int = 1,
    rng: Seed = None,
    start: ArrayLike | None = None,
    keep: str = "draws",
    executor: Executor | None = None,
) -> Chain:
    """Sample an Ising or Potts field a whole cluster at a time (Swendsen and Wang, 1987).

    A link that lowers the energy by K bonds its ends with probability `1 - exp(-K)`, and each
    cluster of bonded nodes then draws a new label. This beats one-site moves near a critical point.
    It is exact but no help under frustration or strong biases; use `tempering` there.

    Parameters
    ----------
    field, start, draws, chains, burn_in, thin, rng, keep, executor
        As in `gibbs`.

    Returns
    -------
    Chain

    Raises
    ------
    InputError
        Unless the field has single and finite pair potentials only, and either two states or pair
        potentials that only favour equal states.

    Warns
    -----
    ConvergenceWarning
        If the chains disagree, or nodes are stuck.
    """
    start, form = checked_start(field, start), potts_form(field)
    if form is None:
        raise InputError(
            "cluster moves need an Ising field, or a Potts field whose couplings favour equal "
            "states; use samplers.gibbs or samplers.tempering"
        )
    options: dict[str, Any] = {
        "draws": draws,
        "chains": chains,
        "burn_in": burn_in,
        "thin": thin,
        "rng": rng,
    }
    begin = partial(_ClusterWalker, form, start)
    more: dict[str, Any] = {
        "keep": keep,
        "executor": executor,
        "states": field.states,
        "paired": True,
    }
    chain, reports = run_walkers(begin, field.shape, "swendsen_wang", **options, **more)
    mark_stuck(field, chain, reports, partial(_ClusterWalker, form), draws * thin)
    warn_of(disagreement(chain, field.domain), "take more draws, or use samplers.tempering")
    return chain
