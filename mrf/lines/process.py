"""A membrane that may tear: depths on the pixels, and line elements between them."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mrf import checks
from mrf.domain.differences import gram, grid_links
from mrf.domain.domain import Domain
from mrf.edges.jumps import find_jumps
from mrf.errors import InputError
from mrf.gaussian.field import GaussianField
from mrf.geodesic.metric import Metric
from mrf.lines.dual_lattice import dual_cliques, node_names, vertex_table
from mrf.markov.field import MarkovField
from mrf.markov.potential import Potential
from mrf.typing import Floats, Ints

LineStates = tuple[Ints, Ints]

# The share of a straight line's cost that the clearest edge of a guide takes off. It is under
# sqrt(1/2), the cost of a diagonal element, so that no line is free; otherwise set by trial.
_GUIDE_DISCOUNT = 0.7
_ISLAND_TIE = 1e-8  # about the root of the rounding unit: solvable, and too weak to show
_TUNED_DENSITY = 0.2  # of the samples that the default table suits


def _link_energy(first: float, second: float, line: int, leak: float) -> float:
    return (first - second) ** 2 * (leak if line else 1.0)


def _datum_energy(depth: float, datum: float) -> float:
    return (depth - datum) ** 2


class LineProcess:
    """The energy of Marroquin (1984), eqs. 6 and 7, and the law ``exp(-E / temperature)``.

    ``E = sum (f_i - f_j)^2 + alpha sum (f_j - g_j)^2 + sum V(lines at a vertex)``, where the
    first sum skips the pairs of pixels that have a line between them. Lines are a pair of arrays:
    those below the pixels, (rows - 1, columns), and those to their right, (rows, columns - 1).

    Parameters
    ----------
    observed : (rows, columns) array
        The data g, with NaN in the gaps.
    alpha : float
        The weight of the data: `temperature` over twice the variance of the noise.
    table : array, optional
        V, from `vertex_table`, whose defaults suit jumps near 1. See `fit` for other data.
    temperature : float
        The natural temperature. The default schedules are multiples of it.
    leak : float
        The weight that a pair keeps across a line. It is 0 in the paper, which leaves an island
        without data free, so sampling sparse data needs it above 0.
    guide : image, optional
        Lines cost up to 70% less at its edges (section 5.2).

    Raises
    ------
    InputError
        If there is no datum, or an array has the wrong shape.
    """

    def __init__(
        self,
        observed: ArrayLike,
        alpha: float = 10,
        table: ArrayLike | None = None,
        *,
        temperature: float = 0.1,
        leak: float = 0,
        guide: ArrayLike | None = None,
    ) -> None:
        self.observed = _checked_grid(observed)
        self.shape = self.observed.shape
        self.alpha = checks.positive("alpha", alpha)
        self.table = vertex_table() if table is None else checks.floats("table", table)
        if self.table.shape not in ((2,) * 4, (4,) * 4):
            raise InputError(f"table must have 4 axes of 2 or 4 states, not {self.table.shape}")
        self.temperature = checks.positive("temperature", temperature)
        self.leak = checks.positive("leak", leak, or_zero=True)
        self.links, self.vertices = dual_cliques(self.shape)
        self.discounts = np.zeros(len(self.links))
        if guide is not None:
            self.discounts = _GUIDE_DISCOUNT * self.straight_cost * _edginess(guide, self.shape)

    @classmethod
    def fit(
        cls, observed: ArrayLike, *, oriented: bool = False, guide: ArrayLike | None = None
    ) -> "LineProcess":
        """Choose every parameter from the data, in any units (the open question of section 5.2).

        `find_jumps` measures the noise, and the lower quartile h of the jumps. The table and the
        temperature are the defaults times ``h ** 2``, and less for data sparser than 20%, across
        whose gaps a membrane spreads a jump. With no jump, h is too high for any line to form.
        """
        grid = _checked_grid(observed)
        known = ~np.isnan(grid)
        jumps = find_jumps(grid.shape, np.argwhere(known), grid[known])
        if len(jumps.heights):
            thinning = min(1, np.sqrt(known.mean() / _TUNED_DENSITY))
            unit = np.quantile(jumps.heights, 0.25) ** 2 * thinning
        else:
            unit = (10 * np.ptp(grid[known])) ** 2 or 1
        # At most the default of 10. The factors and the leak were set by trial.
        alpha = 0.03 * unit / max(jumps.noise_std**2, 0.003 * unit)
        table = unit * vertex_table(oriented=oriented)
        return cls(grid, max(alpha, 1), table, temperature=0.1 * unit, leak=1e-3, guide=guide)

    @property
    def straight_cost(self) -> float:
        """The energy of a straight line for each element: the paper's V1."""
        return float(self.table[1, 0, 1, 0])

    @cached_property
    def field(self) -> MarkovField:
        """The same law as a mixed field, for the generic samplers and oracles.

        Its nodes are the pixels (r, c), then ("down", r, c), then ("right", r, c); see `join`.
        """
        states = np.repeat([0, len(self.table)], [self.observed.size, len(self.links)])
        known = np.flatnonzero(~np.isnan(self.observed))
        data = [self.observed.ravel()[known]]
        is_on = np.arange(len(self.table)) > 0
        potentials = [
            Potential(_link_energy, self.links, parameters=[self.leak]),
            Potential(_datum_energy, known[:, None], weights=self.alpha, parameters=data),
            Potential(self.table, self.vertices),
            Potential(is_on, self.links[:, 2:], weights=-self.discounts),
        ]
        return MarkovField.from_arrays(
            states, potentials, temperature=self.temperature, names=node_names(self.shape)
        )

    def join(self, depth: ArrayLike, lines: LineStates) -> Floats:
        """Depths and lines as one state of `field`."""
        depths = checks.floats("depth", depth)
        if depths.shape != self.shape:
            raise InputError(f"depth has shape {depths.shape}, but the grid has {self.shape}")
        return np.concatenate([depths.ravel(), self._flat(lines)])

    def split(self, state: Floats) -> tuple[Floats, tuple[Floats, Floats]]:
        """The depths and the lines in a state of `field`, or in a stack or a mean of states."""
        rows, columns = self.shape
        cuts = [rows * columns, (2 * rows - 1) * columns]
        depth, down, right = np.split(np.asarray(state), cuts, axis=-1)
        stack = depth.shape[:-1]
        lines = (down.reshape(*stack, rows - 1, columns), right.reshape(*stack, rows, columns - 1))
        return depth.reshape(*stack, rows, columns), lines

    def energy(self, depth: ArrayLike, lines: LineStates) -> float:
        """E, which is `field.energy` times the temperature."""
        state = self.join(depth, lines)
        first, second, line = state[self.links.T]
        pairs = np.where(line > 0, self.leak, 1) @ (first - second) ** 2
        data = self.alpha * np.nansum((state[: self.observed.size] - self.observed.ravel()) ** 2)
        vertices = self.table[tuple(state[self.vertices.T].astype(int))].sum()
        return float(pairs + data + vertices - self.discounts @ (line > 0))

    def given_lines(self, lines: LineStates | None = None) -> GaussianField:
        """The law of the depths for fixed lines (eq. 8), or for none: the plain membrane.

        Its mean minimises E. An island without data is tied very weakly to its surroundings.
        """
        on = np.zeros(len(self.links)) if lines is None else self._flat(lines)
        weights = 2 / self.temperature * np.where(on > 0, max(self.leak, _ISLAND_TIE), 1.0)
        prior = GaussianField(gram(grid_links(Domain(self.shape)), weights), shape=self.shape)
        noise_std = np.sqrt(self.temperature / (2 * self.alpha))
        return prior.observe_linear(sparse.eye_array(prior.size), self.observed.ravel(), noise_std)

    def _flat(self, lines: LineStates) -> Floats:
        rows, columns = self.shape
        parts = [checks.floats("lines", part) for part in lines]
        shapes, wanted = [part.shape for part in parts], [(rows - 1, columns), (rows, columns - 1)]
        if shapes != wanted:
            raise InputError(f"lines must be two arrays of shapes {wanted}, not {shapes}")
        flat = np.concatenate([part.ravel() for part in parts])
        if not np.isin(flat, np.arange(len(self.table))).all():
            raise InputError(f"lines must have the states 0 to {len(self.table) - 1}")
        return flat

    def __repr__(self) -> str:
        return (
            f"LineProcess({self.shape[0]} x {self.shape[1]}, {np.isfinite(self.observed).sum():,} "
            f"data, {len(self.table)} line states, straight cost {self.straight_cost:.3g}, "
            f"alpha {self.alpha:.3g}, temperature {self.temperature:.3g})"
        )


def _checked_grid(observed: ArrayLike) -> Floats:
    grid = checks.floats("observed", observed, missing=True)
    if grid.ndim != 2 or min(grid.shape) < 2:
        raise InputError(f"observed must be a grid of at least 2 x 2, not of shape {grid.shape}")
    if np.isnan(grid).all():
        raise InputError("observed holds no datum: every cell is NaN")
    return grid


def _edginess(guide: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """For each line element: 0 where the guide is flat, and 1 well above its usual contrast."""
    metric = Metric(guide)
    if metric.shape != shape:
        raise InputError(f"guide has {metric.shape} pixels, but the grid has shape {shape}")
    squares = np.concatenate([contrast.ravel() for contrast in metric.contrasts]) ** 2
    return np.asarray(-np.expm1(-squares / (4 * squares.mean() or 1)))
