"""`Ensemble`: the settings of the ensemble filter, and its first members."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from filters.core.method import Belief, Method
from filters.ensemble.belief import TWINS, EnsembleBelief, Run
from filters.ensemble.localisation import Localisation
from filters.exact.belief import ExactBelief
from filters.models.draws import field_draw
from filters.models.space_time import prior_of
from filters.models.states import States
from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import UndeterminedError
from mrf.gaussian.terms import Terms
from mrf.runtime.memory import require_memory
from mrf.runtime.streams import stream_keys
from mrf.typing import Seed


@dataclass(frozen=True)
class Ensemble(Method):
    """The ensemble transform Kalman filter, a deterministic square-root filter.

    It needs no Jacobian, and a frame costs about n members^2. On a linear model with more members
    than states and no radius, it is the exact filter. It has no smoother. `Filter.belief.members`
    is the ensemble itself.

    Parameters
    ----------
    members : int
    radius : float, optional
        Update each site apart, with a datum's precision tapered by its distance in the domain's
        units. Gaspari and Cohn's taper is 0.6 at this distance, and zero beyond 3.65 times it.
        It is needed where the members are fewer than the directions in which errors grow.
    inflation : float, optional
        A factor on the members' spread before each update, such as 1.02. By default it is
        estimated at each update from the innovations.
    rng : seed
        Read once, so that every run of one `Ensemble` draws the same numbers.

    Warns
    -----
    ConvergenceWarning
        If its recent innovations are twice as large as it expects; or if errors that are simulated
        through its gains are, in a fifth of the frames or the last. The track's diagnostics have
        both ratios, and the inflation.
    """

    members: int = 24
    radius: float | None = None
    inflation: float | None = None
    rng: Seed = field(default=None, repr=False, compare=False)
    _key: int = field(init=False, repr=False)
    takes_nonlinear: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.count("members", self.members, 2)
        for name in ("radius", "inflation"):
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))
        object.__setattr__(self, "_key", int(stream_keys(self.rng, 1)[0]) % 2**64)

    def resumes(self, belief: Belief) -> bool:
        return isinstance(belief, EnsembleBelief) and belief.run.method == self

    def start(self, states: States, initial: Terms, smoothing: bool) -> Belief:
        if smoothing:
            self.smooth([])
        require_memory(
            48.0 * self.members * (states.size + self.members), f"{self}", "use fewer members"
        )
        near = None if self.radius is None else Localisation(states, self.radius)
        fixed = None if self.inflation is None else 2 * math.log(self.inflation)
        run = Run(self, states, self.members, near, fixed, self._key)
        prior, rng = prior_of(Domain(states.size), initial), np.random.default_rng([self._key, 0])
        if prior.undetermined.any():
            raise UndeterminedError(
                "Ensemble draws its first members from the initial field, which leaves some states "
                "free; give filters.prior(mean, covariance)"
            )
        centre = prior.mean("direct")
        count = TWINS + (self.members - 1) * (not run.spans)
        twins, draws = np.split([field_draw(prior, rng) - centre for _ in range(count)], [TWINS])
        if not run.spans:
            return EnsembleBelief(run, centre, draws / np.sqrt(len(draws)), twins, False)
        law = ExactBelief.start(initial, True, False).state
        anomalies = run.with_covariance(law.root.T, rng)
        return EnsembleBelief(run, law.centre, anomalies, twins, near is None)

    def __repr__(self) -> str:
        names = (name for name in ("members", "radius", "inflation") if getattr(self, name))
        return f"Ensemble({', '.join(f'{name}={getattr(self, name):g}' for name in names)})"
