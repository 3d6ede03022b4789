"""Sweeps of any Markov field, and the search for a state to start from."""

import math
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from mrf.errors import InputError, UndeterminedError
from mrf.markov.cliques import links_of
from mrf.markov.field import MarkovField
from mrf.markov.terms import FunctionTerm
from mrf.runtime.streams import substream
from mrf.typing import Floats, Ints
from samplers.sweeps import updates
from samplers.sweeps.colouring import Colouring
from samplers.sweeps.constraints import find_constraints, no_blocks
from samplers.sweeps.layout import lay_out
from samplers.sweeps.sweeper import GIBBS, Sweeper, acceptance_report

_REPAIR_ROUNDS = 500
_RUNAWAY_STEP = 1e60


class GeneralPlan:
    """A Markov field laid out for the general kernels."""

    def __init__(self, field: MarkovField) -> None:
        self.field = field
        self.layout, self.callables = lay_out(field)
        self.free = np.isnan(field.clamped)
        for node in np.flatnonzero(self.free & (field.states + np.diff(self.layout.starts) == 0)):
            raise UndeterminedError(
                f"the real node {field.nodes.name(node)!r} has no potential, and so no law; "
                "give it one, or clamp it with given()"
            )
        links = links_of((term.cliques for term in field.terms), field.size)
        self.colouring = Colouring.of(links + links.T, self.free)
        self.constraints = find_constraints(field, self.layout)
        widths = np.diff(self.constraints.blocks.starts[:, 0])
        self.scratch_size = int(max(field.states.max(), widths.max(initial=1)))

    def __reduce__(self) -> tuple[Any, ...]:
        return GeneralPlan, (self.field,)  # addresses mean nothing in another process

    def sweeper(self, rule: int, start: Floats | None, key: int) -> "GeneralSweeper":
        """A chain that begins at a flat state, or at a random allowed one."""
        return GeneralSweeper(self, rule, self.first_state(start, key), key)

    def new_notes(self) -> Floats:
        """A chain's notes before any tuning."""
        notes = np.zeros((self.field.size, updates.PROPOSED + 1))
        notes[:, updates.STEP] = 1.0
        return notes

    def energies(self, state: Floats) -> Floats:
        """The energy of each clique."""
        energies = np.empty(len(self.layout.cliques))
        updates.clique_energies(self.layout, state, energies)
        return energies

    def _offenders(self, state: Floats) -> Ints:
        """The nodes of the cliques whose energy is not finite."""
        cliques = self.layout.cliques
        offending = np.repeat(
            ~np.isfinite(self.energies(state)), cliques["stop"] - cliques["first"]
        )
        return np.unique(self.layout.members["node"][offending]).astype(np.int64)

    def first_state(self, start: Floats | None, key: int) -> Floats:
        """A copy of `start` if it is allowed; without one, a random allowed state."""
        state = self._search(key) if start is None else start.copy()
        offenders = self._offenders(state)
        if not offenders.size:
            self.callables.errors.clear()
            return state
        self._check_functions(state)
        node = self.field.nodes.name(offenders[0])
        if start is not None:
            raise InputError(f"start is a forbidden state: see the cliques of node {node!r}")
        raise InputError(
            f"found no allowed state: the cliques of node {node!r} stay forbidden. "
            "The field may have none; if you know one, pass it as start="
        )

    def _search(self, key: int) -> Floats:
        field, rng = self.field, np.random.default_rng(key)
        discrete = field.states > 0
        guesses = np.where(
            discrete, rng.integers(field.states + ~discrete), rng.normal(size=field.size)
        )
        state = np.where(self.free, guesses, field.clamped)
        notes, scratch = self.new_notes(), np.empty(self.scratch_size)
        for attempt in range(_REPAIR_ROUNDS):
            sites = self._offenders(state)
            sites = rng.permutation(sites[self.free[sites]])
            if not sites.size:
                break
            real = sites[~discrete[sites]]
            scales = 10 ** (rng.uniform(-1, 1, real.size) * (1 + attempt / 50))
            centres = rng.choice([0, 1], real.size) * rng.choice(state, real.size)
            state[real] = centres + scales * rng.normal(size=real.size)
            # Forbidden cliques cost a finite amount here, and all others nothing.
            penalty, stream = 2 + attempt / 100, substream(key, -1 - attempt)
            updates.run_sweeps(
                self.layout, no_blocks(), sites[discrete[sites]], state, notes, GIBBS,
                0.0, penalty, False, stream, 0, 1, np.empty((0, 0)), 1, scratch,
            )  # fmt: skip
            if attempt == _REPAIR_ROUNDS // 2:
                known = self.constraints.allowed
                state = np.where(np.isnan(known), state, known)
        return state

    def _check_functions(self, state: Floats) -> None:
        """Raise what a function raises in Python, where compiled code has only given NaN."""
        for error in self.callables.errors:
            if isinstance(error, KeyboardInterrupt):
                raise error
        for term in self.field.terms:
            if isinstance(term, FunctionTerm):
                try:
                    with np.errstate(all="ignore"):
                        term.energies(state[None])
                except Exception as error:
                    raise InputError(f"the potential {term.label} raised {error!r}") from error

    def fail(self, state: Floats, notes: Floats, site: int) -> NoReturn:
        """Raise the error that explains why a site could not be updated."""
        node = self.field.nodes.name(site)
        if notes[site, updates.STEP] > _RUNAWAY_STEP:
            raise UndeterminedError(
                f"the real node {node!r} runs off to infinity, as no potential holds it"
            )
        self._check_functions(state)
        cause = self.callables.errors[0] if self.callables.errors else None
        raise InputError(
            f"a potential on node {node!r} gave NaN or -inf, or raised an error, near the value "
            f"{state[site]:g}; return inf for values that are not allowed"
        ) from cause


class GeneralSweeper(Sweeper):
    """A chain on a `GeneralPlan`."""

    grain = 8192

    def __init__(self, plan: GeneralPlan, rule: int, state: Floats, key: int) -> None:
        super().__init__(plan.colouring, rule, key, np.empty((0, 0)))
        self.plan = plan
        self.state = state
        self.notes = plan.new_notes()

    def _may_use_threads(self) -> bool:
        plan = self.plan
        serial = plan.callables.in_python or plan.constraints.blocks.nodes.size
        return not serial and super()._may_use_threads()

    def _sweep(self, start: int, stop: int, sweeps: int, out: NDArray[Any], thin: int) -> None:
        plan = self.plan
        failed = updates.run_sweeps(
            plan.layout, plan.constraints.blocks, plan.colouring.sites[start:stop], self.state,
            self.notes, self.rule, self.beta, math.inf, self.tuning, self.key, self.sweeps,
            sweeps, out, thin, np.empty(plan.scratch_size),
        )  # fmt: skip
        if failed >= 0:
            plan.fail(self.state, self.notes, failed)
        if self.tuning and self.notes[:, updates.STEP].max() > _RUNAWAY_STEP:
            plan.fail(self.state, self.notes, int(self.notes[:, updates.STEP].argmax()))
        for error in plan.callables.errors:
            if isinstance(error, KeyboardInterrupt):
                raise error

    def read(self) -> Floats:
        """The current state."""
        return self.state

    def energy(self) -> float:
        """The field's energy at the current state."""
        return float(self.plan.energies(self.state).sum())

    def report(self) -> dict[str, Any]:
        """The acceptance since burn-in."""
        totals = self.notes.sum(axis=0)
        return acceptance_report(totals[updates.ACCEPTED], totals[updates.PROPOSED])
