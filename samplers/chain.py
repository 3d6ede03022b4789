"""What every sampler returns."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrf.errors import InputError, MissingExtraError
from mrf.typing import Floats, Ints, Shape
from samplers import diagnostics
from samplers.moments import RunningMoments, SampleMoments, pooled, state_counts, unwound

_VALUES_AT_ONCE = 2**21  # 16 MB of temporaries
_VALUES_IN_A_SUMMARY = 2**21  # keeps printing quick
_VALUES_IN_A_GLANCE = 2**19  # some 30 ms, which every run pays
_DRAWS_IN_A_GLANCE = 200  # of each chain; they leave R-hat's noise far under a warning's


class Chain:
    """The draws of one or more chains, or their running moments, with diagnostics.

    Every statistic has the field's shape, pools all chains, and is computed when first used.
    Diagnostics are NaN at a node that never changed, unless it is `stuck`. They are
    rank-normalised if the draws were kept. An angle has the worse of its cosine's and its sine's.

    Attributes
    ----------
    method : str
        The sampler that made it.
    shape : tuple
        The shape of one draw.
    acceptance : ndarray
        For each chain, the share of proposed moves accepted after burn-in; 1 for a sampler that
        rejects none.
    stuck : bool array
        The nodes that stood still although the model does not pin them, as far as the sampler
        could find out. Their R-hat is infinite and their ESS is 0.
    """

    def __init__(
        self,
        record: NDArray[Any] | Sequence[RunningMoments],
        method: str,
        *,
        shape: Shape | None = None,
        states: Ints | None = None,
        acceptance: Sequence[float] | None = None,
        periods: Floats | None = None,
    ) -> None:
        self.method = method
        self.acceptance = np.ones(len(record)) if acceptance is None else np.array(acceptance)
        self._states, self._periods = states, periods
        self._draws = record if isinstance(record, np.ndarray) else None
        self._running = [] if isinstance(record, np.ndarray) else list(record)
        if self._draws is None:
            self.shape: Shape = shape or ()
            self._length = sum(half.count for half in self._running[0].halves)
        else:
            self.shape, self._length = self._draws.shape[2:], self._draws.shape[1]
        self.stuck = np.zeros(self.shape, np.bool_)

    @property
    def draws(self) -> NDArray[Any]:
        """Shape (chain, draw, *shape). Discrete states have the smallest signed integer type."""
        if self._draws is None:
            raise InputError('this chain kept only moments; sample again with keep="draws"')
        return self._draws

    def _blocks(self) -> Iterator[NDArray[Any]]:
        rows = self.draws.reshape(len(self.draws) * self._length, -1)
        step = max(1, _VALUES_AT_ONCE // rows.shape[1])
        return (rows[first : first + step] for first in range(0, len(rows), step))

    @cached_property
    def _moments(self) -> SampleMoments:
        if self._running:
            return pooled(half for running in self._running for half in running.halves)
        return pooled(SampleMoments.of(unwound(rows, self._periods)) for rows in self._blocks())

    def _by_node(self, values: Floats, of_angles: Callable[[Floats, Floats], Floats]) -> Floats:
        """Statistics of `unwound` draws, with each angle's made from its cosine's and sine's."""
        if self._periods is not None:
            size, angles = self._periods.size, self._periods > 0
            values, sines = values[:size].copy(), values[size:]
            values[angles] = of_angles(values[angles], sines)
        return np.reshape(values, self.shape)

    def _radian(self) -> Floats:
        assert self._periods is not None
        return np.asarray(self._periods[self._periods > 0] / (2 * np.pi))

    @property
    def mean(self) -> Floats:
        """The mean of each node; of an angle, its mean direction."""
        return self._by_node(self._moments.mean, lambda x, y: self._radian() * np.arctan2(y, x))

    @property
    def std(self) -> Floats:
        """The standard deviation of each node; of an angle, that of a wrapped normal as tight."""
        std = np.sqrt(self._moments.variance)
        if self._periods is None:
            return std.reshape(self.shape)
        lengths = self._by_node(self._moments.mean, np.hypot).ravel()[self._periods > 0]
        spread = self._radian() * np.sqrt(-2 * np.log(lengths.clip(1e-300, 1)))
        return self._by_node(std, lambda *_: spread)

    @cached_property
    def marginals(self) -> list[Floats]:
        """For each node in flat order, the share of draws in each state; empty for a real node."""
        if self._states is None:
            raise InputError("marginals are those of discrete nodes, and this field has none")
        if self._running:
            counts = sum(running.counts for running in self._running)
        else:
            counts = sum(state_counts(rows, self._states) for rows in self._blocks())
        shares = np.asarray(counts) / (len(self.acceptance) * self._length)
        return np.split(shares, np.cumsum(self._states)[:-1])

    @property
    def marginal_modes(self) -> NDArray[Any]:
        """The majority vote of each discrete node, the lowest state in a tie; a real one's mean.

        It is the estimate with the fewest wrong nodes on average.
        """
        means = zip(self.marginals, self.mean.ravel(), strict=True)
        return np.reshape([p.argmax() if p.size else mean for p, mean in means], self.shape)

    def _series(self) -> NDArray[Any]:
        return unwound(self.draws.reshape(len(self.draws), self._length, -1), self._periods)

    @cached_property
    def _times(self) -> Floats:
        if not self._running:
            return np.asarray(diagnostics.autocorrelation_time(self._series()))
        if self._length < diagnostics.MIN_DRAWS:
            return np.full(self._moments.mean.shape, np.nan)
        batches = pooled(running.batch_means for running in self._running)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._running[0].batch_length * batches.variance / self._moments.variance

    @cached_property
    def _sizes(self) -> Floats:
        if not self._running:
            return np.asarray(diagnostics.ess(self._series()))
        with np.errstate(divide="ignore"):
            return len(self.acceptance) * self._length / self._times

    @cached_property
    def _r_hats(self) -> Floats:
        if not self._running:
            return np.asarray(diagnostics.r_hat(self._series()))
        if self._length < diagnostics.MIN_DRAWS:
            return np.full(self._moments.mean.shape, np.nan)
        halves = [half for running in self._running for half in running.halves]
        means = np.array([half.mean for half in halves])
        variances = np.array([half.variance for half in halves])
        return diagnostics.r_hat_of_moments(means, variances, self._length / 2)

    @property
    def autocorrelation_time(self) -> Floats:
        """In draws; see `samplers.autocorrelation_time`. Running moments use batch means."""
        return np.where(self.stuck, np.inf, self._by_node(self._times, np.fmax))

    @property
    def ess(self) -> Floats:
        """The number of independent draws that would be as good; see `samplers.ess`."""
        return np.where(self.stuck, 0.0, self._by_node(self._sizes, np.fmin))

    @property
    def r_hat(self) -> Floats:
        """R-hat of each node; see `samplers.r_hat`."""
        return np.where(self.stuck, np.inf, self._by_node(self._r_hats, np.fmax))

    def to_arviz(self, name: str = "x") -> Any:
        """The draws as an ArviZ object whose posterior group holds the variable `name`."""
        try:
            import arviz
        except ImportError as error:
            raise MissingExtraError("to_arviz needs ArviZ: run pip install arviz") from error
        posterior = {name: self.draws}
        if int(arviz.__version__.split(".")[0]) >= 1:
            return arviz.from_dict({"posterior": posterior})
        return arviz.from_dict(posterior=posterior)

    def _some(self, draws: slice, nodes: slice | Ints) -> NDArray[Any]:
        some = self.draws.reshape(len(self.draws), self._length, -1)[:, draws][..., nodes]
        periods = None if self._periods is None else self._periods[nodes]
        return unwound(some, periods)

    def _summary(self) -> list[str]:
        chains = len(self.acceptance)
        parts = [f"{self.method}: {chains} x {self._length:,} draws of shape {self.shape}"]
        if self._running:
            parts.append("moments only")
            sizes, r_hats, scope = self.ess, self.r_hat, ""
        else:
            stride = -(-self.draws.size // _VALUES_IN_A_SUMMARY)
            some = self._some(slice(None), slice(None, None, stride))
            sizes, r_hats = diagnostics.ess(some), diagnostics.r_hat(some)
            scope = f" over {-(-self.stuck.size // stride):,} of the nodes" if stride > 1 else ""
        if self.stuck.any():
            parts.append(f"{np.count_nonzero(self.stuck):,} nodes stuck, so least ESS 0")
        elif not np.isnan(r_hats).all():
            worst = f"least ESS {np.nanmin(sizes):,.0f} and largest R-hat {np.nanmax(r_hats):.3f}"
            parts.append(worst + scope)
        if (self.acceptance < 1).any():
            parts.append(f"acceptance {self.acceptance.mean():.2f}")
        return parts

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._summary())})"


class Glance(NamedTuple):
    """R-hat at some `nodes`, from every `spacing`th draw: `length` of each half chain."""

    nodes: Ints
    r_hats: Floats
    length: int
    spacing: int


def glance(chain: Chain) -> Glance:
    """Diagnostics that cost little beside the run itself, however large it was."""
    size, chains = chain.stuck.size, len(chain.acceptance)
    if chain._running:
        r_hats = chain._by_node(chain._r_hats, np.fmax).ravel()
        return Glance(np.arange(size), r_hats, chain._length // 2, 1)
    spacing = -(-chain._length // _DRAWS_IN_A_GLANCE)
    length = -(-chain._length // spacing)
    nodes = np.arange(size)
    if (count := _VALUES_IN_A_GLANCE // (chains * length)) < size:
        # Global nodes come last, and are often the slowest.
        nodes = np.union1d(np.random.default_rng(0).choice(size, count, False), nodes[-16:])
    some = chain._some(slice(None, None, spacing), nodes)
    r_hats = diagnostics.r_hat(some, "rank" if some.dtype.kind == "f" else "split")
    if chain._periods is not None:
        nodes = np.append(nodes, nodes[chain._periods[nodes] > 0])
    return Glance(nodes, r_hats, length // 2, spacing)


def shares(chain: Chain, nodes: Ints, labels: NDArray[Any]) -> Floats:
    """The share of the draws in which each of these discrete nodes has its label."""
    assert chain._states is not None
    if chain._running:
        places = (np.cumsum(chain._states) - chain._states)[nodes] + labels.astype(np.int64)
        counts = sum(running.counts[places] for running in chain._running)
    else:
        counts = sum(np.count_nonzero(rows[:, nodes] == labels, 0) for rows in chain._blocks())
    return np.asarray(counts / (len(chain.acceptance) * chain._length))
