"""What every sampler returns."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrf.errors import InputError, MissingExtraError
from mrf.typing import Floats, Ints, Shape
from samplers import diagnostics
from samplers.moments import RunningMoments, SampleMoments, pooled, state_counts

_VALUES_AT_ONCE = 2**21  # 16 MB of temporaries
_VALUES_IN_A_SUMMARY = 2**22  # keeps printing quick


class Chain:
    """The draws of one or more chains, or their running moments, with diagnostics.

    Every statistic has the field's shape, pools all chains, and is computed when first used.
    Diagnostics are NaN at a node that never changed.

    Attributes
    ----------
    method : str
        The sampler that made it.
    shape : tuple
        The shape of one draw.
    acceptance : ndarray
        For each chain, the share of proposed moves accepted after burn-in; 1 for a sampler that
        rejects none.
    """

    def __init__(
        self,
        record: NDArray[Any] | Sequence[RunningMoments],
        method: str,
        *,
        shape: Shape | None = None,
        states: Ints | None = None,
        acceptance: Sequence[float] | None = None,
    ) -> None:
        self.method = method
        self.acceptance = np.ones(len(record)) if acceptance is None else np.array(acceptance)
        self._states = states
        self._draws = record if isinstance(record, np.ndarray) else None
        self._running = [] if isinstance(record, np.ndarray) else list(record)
        if self._draws is None:
            self.shape: Shape = shape or ()
            self._length = sum(half.count for half in self._running[0].halves)
        else:
            self.shape, self._length = self._draws.shape[2:], self._draws.shape[1]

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
        return pooled(map(SampleMoments.of, self._blocks()))

    @property
    def mean(self) -> Floats:
        """The mean of each node."""
        return np.reshape(self._moments.mean, self.shape)

    @property
    def std(self) -> Floats:
        """The standard deviation of each node."""
        return np.sqrt(self._moments.variance).reshape(self.shape)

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

    @cached_property
    def autocorrelation_time(self) -> Floats:
        """In draws; see `samplers.autocorrelation_time`. Running moments use batch means."""
        if not self._running:
            return np.asarray(diagnostics.autocorrelation_time(self.draws))
        if self._length < diagnostics.MIN_DRAWS:
            return np.full(self.shape, np.nan)
        batches = pooled(running.batch_means for running in self._running)
        with np.errstate(divide="ignore", invalid="ignore"):
            time = self._running[0].batch_length * batches.variance / self._moments.variance
        return time.reshape(self.shape)

    @property
    def ess(self) -> Floats:
        """The number of independent draws that would give each node's mean as precisely."""
        with np.errstate(divide="ignore"):
            return len(self.acceptance) * self._length / self.autocorrelation_time

    @cached_property
    def r_hat(self) -> Floats:
        """Split R-hat of each node; see `samplers.r_hat`."""
        if not self._running:
            return np.asarray(diagnostics.r_hat(self.draws))
        if self._length < diagnostics.MIN_DRAWS:
            return np.full(self.shape, np.nan)
        halves = [half for running in self._running for half in running.halves]
        means = np.array([half.mean for half in halves])
        variances = np.array([half.variance for half in halves])
        return diagnostics.r_hat_of_moments(means, variances, self._length / 2).reshape(self.shape)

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

    def _summary(self) -> list[str]:
        chains = len(self.acceptance)
        parts = [f"{self.method}: {chains} x {self._length:,} draws of shape {self.shape}"]
        if self._running:
            parts.append("moments only")
            sizes, r_hats, scope = self.ess, self.r_hat, ""
        else:
            stride = -(-self.draws.size // _VALUES_IN_A_SUMMARY)
            some = self.draws.reshape(chains, self._length, -1)[:, :, ::stride]
            sizes, r_hats = diagnostics.ess(some), diagnostics.r_hat(some)
            scope = f" over {some.shape[2]:,} of the nodes" if stride > 1 else ""
        if not np.isnan(r_hats).all():
            worst = f"least ESS {np.nanmin(sizes):,.0f} and largest R-hat {np.nanmax(r_hats):.3f}"
            parts.append(worst + scope)
        if (self.acceptance < 1).any():
            parts.append(f"acceptance {self.acceptance.mean():.2f}")
        return parts

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._summary())})"
