"""`SparseKL`, the default for large states."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from filters.core.method import Belief, Estimate, Method
from filters.kl.arrangement import arranged
from filters.kl.backward import backward_pass
from filters.kl.beliefs import USUAL_NEIGHBOURS, Determined, Run
from filters.kl.diffuse import Diffuse
from filters.models.states import States
from mrf import checks
from mrf.gaussian.terms import Terms


def settled(records: Sequence[Belief]) -> list[Determined]:
    """The records from the first that is determined, which covers all frames before it."""
    last = records[-1]
    if isinstance(last, Diffuse):
        return [last.whole()]
    return [record for record in records if isinstance(record, Determined)]


@dataclass(frozen=True)
class SparseKL(Method):
    """A filter for image-sized states whose information matrix cannot go indefinite.

    Sites are ordered from coarse to fine. The predicted information is G'G, where each row of the
    triangular G ties a site to its nearest earlier sites, and minimises the KL divergence from the
    predicted covariance (Schaefer, Katzfuss and Owhadi, 2021). The update is exact. Standard
    deviations come from an incomplete factor, which is checked at every frame and refined if need
    be. Time and memory are linear in the number of sites, unless a large region is never observed.

    The filter checks itself by simulated errors, which it carries through its own gains. Each
    frame's diagnostics give the `estimated_mean_error`, in standard deviations (rms), and the
    `estimated_std_error`, the worst relative error of an error bar. Both err on the high side.

    It takes every model that the exact filters take. Until the data determine the whole state, all
    frames are kept and solved together, at a growing cost. A row that reads many sites, such as a
    mean or a ray, costs a few solves.

    Parameters
    ----------
    neighbours : int
        The earlier sites in a row of G. The error falls about as its inverse square, and the cost
        rises a little faster than it.

    Warns
    -----
    ConvergenceWarning
        If either estimated error passes 0.25. That happens with little process noise and few
        data, where no site's neighbours screen it from the others.
    """

    neighbours: int = USUAL_NEIGHBOURS
    takes_dense_rows: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.count("neighbours", self.neighbours)

    def arrange(self, states: States) -> States:
        return arranged(states)

    def start(self, states: States, initial: Terms, smoothing: bool) -> Belief:
        waiting = Diffuse(Run(states, self.neighbours), initial)
        held = initial.precision.diagonal() > 0
        if initial.constraints is not None:
            held[initial.constraints[0].indices] = True
        return waiting.update(None, None) if held.all() else waiting

    def smooth(self, records: Sequence[Belief]) -> Iterator[Estimate]:
        beliefs = settled(records)
        return backward_pass(beliefs, beliefs[-1].run.projection, beliefs[-1].run.root_drop)

    def smooth_means(self, records: Sequence[Belief]) -> Iterator[Estimate]:
        beliefs = settled(records)
        return backward_pass(beliefs, beliefs[-1].run.projection, 0.0, with_stds=False)
