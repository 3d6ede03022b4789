"""Sweeps of any Markov field."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrf.errors import ConvergenceWarning, InputError, UndeterminedError
from mrf.markov.clique_terms import FunctionTerm
from mrf.markov.cliques import links_of
from mrf.markov.field import MarkovField
from mrf.markov.ranges import HIGH, LOW, PERIOD, is_outside, squeezed
from mrf.runtime.streams import substream
from mrf.typing import Floats, Ints
from samplers.sites.clique_arrays import lay_out
from samplers.sites.colouring import Colouring
from samplers.sites.constraints import find_constraints
from samplers.sites.discrete_updates import NO_BLOCKS, sweep_discrete
from samplers.sites.energies import one_law, sum_energies
from samplers.sites.real_updates import STEP, falling_site, least_rise, sweep_real, untuned
from samplers.sites.starts import random_state
from samplers.sites.sweeper import GIBBS, Sweeper

_REPAIR_ROUNDS = 500  # set by trial
_LONG_STEP = 1e3  # a node with shorter ones still has all its digits
_FAR_STEPS, _WALL = 1e12, 20.0  # so many steps out, even Cauchy's energy has risen by 55
_RUNAWAY_STEP = 1e60  # beyond any unit in use, and its square is still finite


class GeneralPlan:
    """A Markov field laid out for the general kernels. A sweep takes the discrete nodes first."""

    def __init__(self, field: MarkovField) -> None:
        self.field = field
        self.layout, self.callables = lay_out(field)
        self.free = np.isnan(field.clamped)
        is_loose = self.free & (field.states + np.diff(self.layout.starts) == 0)
        if len(field.ranges):
            is_loose &= np.isinf(field.ranges[:, HIGH] - field.ranges[:, LOW])
        for node in np.flatnonzero(is_loose):
            raise UndeterminedError(
                f"the real node {field.domain.name(node)!r} has no potential, and so no law; "
                "give it one, or clamp it with given()"
            )
        links = links_of((term.cliques for term in field.terms), field.size)
        self.neighbours = (links + links.T).tocsr()
        self.colouring = Colouring.of(self.neighbours, self.free, last=field.states == 0)
        self.discrete_sites = int(np.count_nonzero(self.free & (field.states > 0)))
        self.has_real_sites = self.discrete_sites < self.colouring.sites.size
        self.constraints = find_constraints(field, self.layout)
        widths = np.diff(self.constraints.blocks.starts[:, 0])
        self.scratch_size = int(max(field.states.max(), widths.max(initial=2)))

    def __reduce__(self) -> tuple[Any, ...]:
        return GeneralPlan, (self.field,)  # addresses mean nothing in another process

    def sweeper(
        self, rule: int, start: Floats | None, key: int, twin: int | None = None
    ) -> "GeneralSweeper":
        """A chain that begins at a flat state, or at a random allowed one."""
        return GeneralSweeper(self, rule, self.first_state(start, key, twin)[None], key)

    def _offenders(self, state: Floats) -> Ints:
        """The nodes of the cliques whose energy is not finite."""
        cliques = self.layout.cliques
        energies = np.empty(len(cliques))
        sum_energies(self.layout, state[None], energies, np.empty((1, 2)))
        self.raise_interrupt()
        offending = np.repeat(~np.isfinite(energies), cliques["stop"] - cliques["first"])
        return np.unique(self.layout.members["node"][offending]).astype(np.int64)

    def first_state(self, start: Floats | None, key: int, twin: int | None = None) -> Floats:
        """A copy of `start` if it is allowed; without one, a random allowed state."""
        state = self._search(key, twin) if start is None else start.copy()
        offenders = self._offenders(state)
        if not offenders.size:
            self.callables.errors.clear()
            self._warn_if_unbounded(state)
            return state
        self.check_functions(state)
        node = self.field.domain.name(offenders[0])
        if start is not None:
            raise InputError(f"start is a forbidden state: see the cliques of node {node!r}")
        raise InputError(
            f"found no allowed state: the cliques of node {node!r} stay forbidden. "
            "The field may have none; if you know one, pass it as start="
        )

    def _warn_if_unbounded(self, state: Floats) -> None:
        # On a slope the tuned steps stay finite, so a chain would drift away unnoticed. This is
        # no error, as a sound function may lose all its digits so far out.
        if not self.has_real_sites or self.callables.in_python:
            return
        sites = self.colouring.sites[self.discrete_sites :]
        if (site := falling_site(self.layout, state, sites, _RUNAWAY_STEP)) >= 0:
            warnings.warn(
                f"the energy seems to fall without end along node {self.field.domain.name(site)!r}"
                ", so the field has no law; give the node a prior",
                ConvergenceWarning,
                stacklevel=2,
            )

    def _search(self, key: int, twin: int | None) -> Floats:
        field, rng = self.field, np.random.default_rng(substream(key, -3))
        discrete, state = field.states > 0, random_state(field, key, twin)
        repairer = GeneralSweeper(self, GIBBS, state[None], substream(key, -1))
        for attempt in range(_REPAIR_ROUNDS):
            sites = self._offenders(state)
            sites = rng.permutation(sites[self.free[sites]])
            if not sites.size:
                break
            real = sites[~discrete[sites]]
            scales = 10 ** (rng.uniform(-1, 1, real.size) * (1 + attempt / 50))
            centres = rng.choice([0, 1], real.size) * rng.choice(state, real.size)
            state[real] = centres + scales * rng.normal(size=real.size)
            np.copyto(state, squeezed(field.ranges, state), where=is_outside(field.ranges, state))
            repairer.repair(sites[discrete[sites]], penalty=2 + attempt / 100)
            if attempt == _REPAIR_ROUNDS // 2:
                known = self.constraints.allowed
                np.copyto(state, known, where=~np.isnan(known))
        return state

    def raise_interrupt(self) -> None:
        """Raise a Ctrl-C that arrived while a kernel was calling a function in Python."""
        for error in self.callables.errors:
            if isinstance(error, KeyboardInterrupt):
                raise error

    def check_functions(self, state: Floats) -> None:
        """Raise what a function raises in Python, where compiled code has only given NaN."""
        for term in self.field.terms:
            if isinstance(term, FunctionTerm):
                try:
                    with np.errstate(all="ignore"):
                        term.energies(state[None])
                except Exception as error:
                    raise InputError(f"the potential {term.label} raised {error!r}") from error


class GeneralSweeper(Sweeper):
    """A chain on a `GeneralPlan`. Each row of `states` is a replica; only tempering has many."""

    grain = 8192  # set by trial

    def __init__(self, plan: GeneralPlan, rule: int, states: Floats, key: int) -> None:
        super().__init__(plan.colouring, rule, key, np.empty((0, 0)), plan.field.size)
        self.plan = plan
        self.states = states
        self.laws = one_law(1.0)
        self.blocks = plan.constraints.blocks if len(states) == 1 else NO_BLOCKS
        self._tuning = untuned(len(states), plan.field.size * plan.has_real_sites)

    def set_beta(self, beta: float) -> None:
        """Follow the law `exp(-beta E)` from now on."""
        self.laws = one_law(beta)

    def _may_use_threads(self) -> bool:
        serial = self.plan.callables.in_python or self.blocks.nodes.size
        return not serial and super()._may_use_threads()

    def repair(self, sites: Ints, penalty: float) -> None:
        """Redraw discrete sites, where a forbidding clique costs `penalty` and others nothing."""
        sweep_discrete(
            self.plan.layout, NO_BLOCKS, sites, self.states, one_law(0.0, penalty), self.tallies,
            GIBBS, self.key, self.sweeps, 1, self._nothing, 1, np.empty(self.plan.scratch_size),
        )  # fmt: skip
        self.sweeps += 1

    def _sweep(self, start: int, stop: int, sweeps: int, out: NDArray[Any], thin: int) -> None:
        sites, split = self.colouring.sites, min(max(start, self.plan.discrete_sites), stop)
        discrete, real = sites[start:split], sites[split:stop]
        if not real.size:
            self._sweep_discrete(discrete, self.sweeps, sweeps, out, thin)
        elif not discrete.size:
            self._sweep_real(real, self.sweeps, sweeps, out, thin)
        else:
            for sweep in range(sweeps):
                self._sweep_discrete(discrete, self.sweeps + sweep, 1, self._nothing, 1)
                self._sweep_real(real, self.sweeps + sweep, 1, out[sweep // thin :], 1)

    def _sweep_discrete(self, sites: Ints, first: int, sweeps: int, out: Floats, thin: int) -> None:
        arrays = self.plan.layout, self.blocks, sites, self.states, self.laws, self.tallies
        when, scratch = (first, sweeps, out, thin), np.empty(self.plan.scratch_size)
        self._check(sweep_discrete(*arrays, self.rule, self.key, *when, scratch))

    def _sweep_real(self, sites: Ints, *when: Any) -> None:
        arrays = self.plan.layout, sites, self.states, self.laws, self.tallies, self._tuning
        failed = sweep_real(*arrays, self.tunes, self.rule, self.key, *when)
        if self.tunes and (steps := self._tuning[:, sites, STEP].max(axis=0)).max() > _RUNAWAY_STEP:
            node = self.plan.field.domain.name(sites[steps.argmax()])
            raise UndeterminedError(
                f"the real node {node!r} runs off to infinity, as no potential holds it; "
                "if it is an angle, give it the states mrf.Angle()"
            )
        self._check(failed)

    def _check(self, failed: int) -> None:
        plan = self.plan
        plan.raise_interrupt()
        if failed < 0:
            return
        plan.check_functions(self.states[0])
        raise InputError(
            f"a potential on node {plan.field.domain.name(failed)!r} gave NaN or -inf, or raised "
            f"an error, near the value {self.states[0, failed]:g}; return inf for values that are "
            "not allowed"
        ) from next(iter(plan.callables.errors), None)

    def report(self) -> dict[str, Any]:
        """Also the "runaway" node, if the one with the longest steps meets no wall."""
        report, steps = super().report(), self._tuning[0, :, STEP]
        if not steps.size or steps[site := int(steps.argmax())] < _LONG_STEP:
            return report
        if len(self.plan.field.ranges) and self.plan.field.ranges[site, PERIOD]:
            return report
        rise = least_rise(self.plan.layout, self.read(), site, _FAR_STEPS * steps[site])
        return report | ({"runaway": site} if abs(rise) < _WALL else {})

    def read(self) -> Floats:
        """The current state."""
        return np.asarray(self.states[0])

    def energies(self) -> Floats:
        """For each replica, its finite energy and its number of forbidding cliques."""
        layout, totals = self.plan.layout, np.empty((len(self.states), 2))
        sum_energies(layout, self.states, np.empty(len(layout.cliques)), totals)
        return totals

    def energy(self) -> float:
        """The field's energy at the current state."""
        total, forbidding = self.energies()[0]
        return math.inf if forbidding else float(total)
