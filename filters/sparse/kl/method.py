"""`SparseKL`, the default for large states."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from filters.method import Belief, Estimate, Method
from filters.models.layout import Layout, Terms
from filters.sparse.energies import inexact
from filters.sparse.kl.beliefs import Determined, Run, Waiting
from filters.sparse.ordering import arranged
from filters.sparse.smoother import backward_pass
from mrf import checks


@dataclass(frozen=True)
class SparseKL(Method):
    """A filter for image-sized states whose information matrix cannot go indefinite.

    Sites are ordered from coarse to fine. The predicted information is G'G, where each row of the
    triangular G ties a site to its nearest earlier sites, and minimises the KL divergence from the
    predicted covariance (Schaefer, Katzfuss and Owhadi, 2021). The update is exact. Standard
    deviations come from an incomplete factor, which is checked at every frame and refined if need
    be. Time and memory are linear in the number of sites, unless a large region is never observed.

    Until the data determine the whole state, all frames are kept and solved together exactly, at
    a growing cost. If the process noise has a singular precision, 1e-9 of its mean diagonal is
    added to it, which lowers the log-likelihood of each frame by a constant.

    Parameters
    ----------
    neighbours : int
        The earlier sites in a row of G. The error falls about as its inverse square, and the cost
        rises a little faster than it.

    Raises
    ------
    InputError
        For exact observations, and when smoothing, for process noise without variance.
    NotPositiveDefiniteError
        If the dynamics fix some states exactly.
    """

    neighbours: int = 20

    def __post_init__(self) -> None:
        checks.count("neighbours", self.neighbours)

    def _arrange(self, layout: Layout) -> Layout:
        return arranged(layout)

    def _start(self, layout: Layout, initial: Terms, smoothing: bool) -> Belief:
        waiting = Waiting(Run(layout, self.neighbours), inexact(initial, "initial"))
        return waiting.update(None, None) if initial.precision.diagonal().all() else waiting

    def _smooth(self, records: Sequence[Belief]) -> Iterator[Estimate]:
        assert isinstance(records[0], Waiting | Determined)
        return backward_pass(records, records[0].run.projection)
