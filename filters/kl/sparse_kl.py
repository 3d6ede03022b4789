"""`SparseKL`, the default for large states."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from filters.core.method import Belief, Estimate, Method
from filters.kl.backward import backward_pass
from filters.kl.beliefs import Determined, Diffuse, Run
from filters.models.information_form import inexact
from filters.models.states import States
from mrf import checks
from mrf.domain.ordering import fine_to_coarse
from mrf.gaussian.terms import Terms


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

    def arrange(self, states: States) -> States:
        return states.with_sites(fine_to_coarse(states.domain))

    def start(self, states: States, initial: Terms, smoothing: bool) -> Belief:
        waiting = Diffuse(Run(states, self.neighbours), inexact(initial, "initial"))
        return waiting.update(None, None) if initial.precision.diagonal().all() else waiting

    def smooth(self, records: Sequence[Belief]) -> Iterator[Estimate]:
        assert isinstance(records[0], Diffuse | Determined)
        return backward_pass(records, records[0].run.projection)
