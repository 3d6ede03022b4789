"""One-site sweeps of a Gaussian field, straight from its precision matrix."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mrf.errors import NotPositiveDefiniteError, UndeterminedError
from mrf.gaussian.field import GaussianField
from mrf.runtime.kernels import kernel
from mrf.runtime.streams import normal, substream, uniform
from mrf.typing import Floats, Ints
from samplers.sites.colouring import Colouring
from samplers.sites.sweeper import GIBBS, METROPOLIS, Sweeper

# In conditional standard deviations: the random walk's best step, which accepts 44% of moves.
_WALK_STEP = 2.4


@kernel
def update_gaussian(rule: int, value: float, mean: float, std: float, z: float, u: float) -> float:
    """A site's next value under the conditional law N(mean, std^2); z is normal, u uniform."""
    if rule == GIBBS:
        return mean + std * z
    if rule == METROPOLIS:
        move = _WALK_STEP * z
        rise = move * (0.5 * move + (value - mean) / std)
        return value + std * move if u < math.exp(-rise) else value
    return mean


@kernel
def _run_sweeps(
    start: int,
    stop: int,
    starts: Ints,
    neighbours: Ints,
    coefficients: Floats,
    offsets: Floats,
    stds: Floats,
    state: Floats,
    tallies: Ints,
    rule: int,
    beta: float,
    key: int,
    first: int,
    sweeps: int,
    out: Floats,
    thin: int,
) -> None:
    spread = 1 / math.sqrt(beta)
    for sweep in range(sweeps):
        stream = substream(key, first + sweep)
        for site in range(start, stop):
            mean = offsets[site]
            for entry in range(starts[site], starts[site + 1]):
                mean += coefficients[np.uint64(entry)] * state[neighbours[np.uint64(entry)]]
            u = uniform(stream, state.size + site) if rule == METROPOLIS else 0.0
            z = normal(stream, site)
            value = update_gaussian(rule, state[site], mean, spread * stds[site], z, u)
            if rule == METROPOLIS:
                tallies[site, 0] += value != state[site]
                tallies[site, 1] += 1
            state[site] = value
        if len(out) and (sweep + 1) % thin == 0:
            for site in range(state.size):
                out[sweep // thin, site] = state[site]


class GaussianPlan:
    """A GMRF in colour order, as a conditional autoregression (Besag, 1974).

    Given the rest, x_i ~ N(offset_i + sum coefficient_ij x_j, std_i^2).
    """

    def __init__(self, field: GaussianField, needs_mean: bool) -> None:
        self.reduced = field.reduced()
        precision = self.reduced.precision
        diagonal = precision.diagonal()
        for node in np.flatnonzero(diagonal <= 0):
            where = tuple(map(int, np.unravel_index(node, field.shape)))
            if diagonal[node] < 0:
                raise NotPositiveDefiniteError(f"the precision's diagonal is negative at {where}")
            raise UndeterminedError(f"neither the prior nor the data bear on node {where}")
        self.colouring = Colouring.of(precision)
        order = self.colouring.sites
        self.places = np.argsort(order)
        self.diagonal = diagonal[order]
        coefficients = sparse.csr_array((sparse.diags_array(diagonal) - precision)[order][:, order])
        coefficients.sort_indices()
        coefficients.data /= np.repeat(self.diagonal, np.diff(coefficients.indptr))
        self.coefficients = coefficients
        self.offsets = self.reduced.information[order] / self.diagonal
        # One-site moves would take very many sweeps to find the level of smooth modes.
        self.mean = field.mean().ravel() if needs_mean else None

    @cached_property
    def arrays(self) -> tuple[Ints, Ints, Floats, Floats, Floats]:
        """What the kernel reads."""
        starts, neighbours = (
            self.coefficients.indptr.astype(np.int64),
            self.coefficients.indices.astype(np.uint32),
        )
        return starts, neighbours, self.coefficients.data, self.offsets, self.diagonal**-0.5

    def sweeper(
        self, rule: int, start: Floats | None, key: int, twin: int | None = None
    ) -> "GaussianSweeper":
        """A chain that begins at a flat state, or at the mean."""
        state = np.nan_to_num(np.asarray(self.mean if start is None else start))
        return GaussianSweeper(self, rule, state[self.colouring.sites], key)


class GaussianSweeper(Sweeper):
    """A chain on a `GaussianPlan`."""

    grain = 16384  # set by trial

    def __init__(self, plan: GaussianPlan, rule: int, state: Floats, key: int) -> None:
        super().__init__(plan.colouring, rule, key, np.empty((0, 0)), state.size)
        self.plan = plan
        self.state = state

    def _sweep(self, start: int, stop: int, sweeps: int, out: NDArray[Any], thin: int) -> None:
        _run_sweeps(
            start, stop, *self.plan.arrays, self.state, self.tallies,
            self.rule, self.beta, self.key, self.sweeps, sweeps, out, thin,
        )  # fmt: skip
        if len(out):
            out[:] = self._expanded(out)

    def _expanded(self, states: Floats) -> Floats:
        expanded = self.plan.reduced.expand(states.take(self.plan.places, axis=-1))
        return np.reshape(expanded, states.shape)

    def read(self) -> Floats:
        """The current state."""
        return self._expanded(self.state)

    def energy(self) -> float:
        """The field's energy at the current state, up to a constant."""
        plan, state = self.plan, self.state
        slopes = 0.5 * (state - plan.coefficients @ state) - plan.offsets
        return float(np.sum(plan.diagonal * state * slopes))
