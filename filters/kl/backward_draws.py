"""A backward pass by the filter's own gains, whose error bars come from simulated errors.

The gain P A' L takes only solves with the filter's factors, where the pass of `backward` factorises
L + A'UA and carries a root. With wide stencils it is several times cheaper, in time and in memory.
It is for proper beliefs of one frame each.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from filters.core.method import Memo
from filters.kl.beliefs import Determined
from mrf.errors import ConvergenceWarning
from mrf.linalg import conjugate_gradients
from mrf.linalg.entries import as_sparse
from mrf.linalg.panels import Panels, random_signs
from mrf.runtime.lanes import LANES
from mrf.typing import Floats

_TOLERANCE, _STEPS = 3e-3, 30  # of the solve with the predicted covariance, which takes about 3


@dataclass(frozen=True)
class Drawn:
    """A frame's smoothed mean, with draws of its `errors` and of the filter's, eight at a time.

    The two are alike as far as later frames tell nothing, so the ratio of their squares is surer
    than either.
    """

    mean: Floats
    errors: list[Floats]
    filter_errors: list[Floats]


def backward_draws(records: list[Determined], draws: int, seed: int = 0) -> Iterator[Drawn]:
    """The smoothed frames, last first. `records` is emptied on the way, to free its memory."""
    rng, memo = np.random.default_rng(seed), Memo()
    later: tuple[Determined, Drawn] | None = None
    while records:
        belief = records.pop()
        spread = belief.spread
        own = [spread.draws(random_signs(rng, spread.size), rng) for _ in range(draws // LANES)]
        found = Drawn(belief.centre, own, own)
        if later is not None:
            found = _back(belief, own, *later, memo, rng)
        belief.spread = spread.light()
        later = belief, found
        yield found


def _back(
    belief: Determined,
    own: Sequence[Floats],
    after: Determined,
    later: Drawn,
    memo: Memo,
    rng: np.random.Generator,
) -> Drawn:
    step, precision = after.arrival, after.spread.precision
    assert step is not None
    motion = memo.get("motion", step, lambda: Panels.of(as_sparse(step.A)))
    noise = after.run.noise(step)[0]

    def pulled(forces: Floats) -> Floats:
        return belief.spread.times(motion.times(forces, transposed=True))

    misfit = later.mean - step.A @ belief.centre - step.offset
    # The projection alone would leave ten times the error that the filter has.
    weights, has_converged = conjugate_gradients.solve(
        lambda x: motion.times(pulled(x)) + noise.times(x),
        precision.predicted,
        misfit,
        _TOLERANCE,
        _STEPS,
    )
    if not has_converged:
        warnings.warn(
            f"the smoother's gain was not found in {_STEPS} steps, so the smoothed means may be "
            "off by more than the self-check says; filters.smooth(tolerance=) is exact",
            ConvergenceWarning,
            stacklevel=2,
        )
    mean = belief.centre + pulled(weights)
    errors = []
    for error, following in zip(own, later.errors, strict=True):
        predicted = motion.times(error) + noise.draws(lambda n: random_signs(rng, n), rng)
        errors.append(error + pulled(precision.predicted(following - predicted)))
    return Drawn(mean, errors, list(own))
