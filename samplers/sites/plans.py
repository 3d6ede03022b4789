"""Choose the fastest kind of sweep that a field allows."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import InputError
from mrf.gaussian.field import GaussianField
from mrf.markov.field import MarkovField
from mrf.markov.ranges import PERIOD, is_outside
from mrf.typing import Floats, Ints
from samplers.sites.binary_form import MAX_SINGLE_SLOPE, binary_form
from samplers.sites.binary_sweeps import BinaryPlan
from samplers.sites.gaussian_sweeps import GaussianPlan
from samplers.sites.general_sweeps import GeneralPlan
from samplers.sites.potts_energy import potts_energy
from samplers.sites.potts_sweeps import PottsPlan, suits_single_precision
from samplers.sites.sweeper import GIBBS, GREEDY, Plan

Field: TypeAlias = MarkovField | GaussianField


def checked_start(field: Any, start: ArrayLike | None) -> Floats | None:
    """One state as a flat array, with the given nodes set; also refuses what is no field."""
    if not isinstance(field, MarkovField | GaussianField):
        raise InputError(f"field must be a MarkovField or a GaussianField, not {field!r}")
    if start is None:
        return None
    if np.shape(start) not in (field.shape, (field.size,)):
        raise InputError(f"start has shape {np.shape(start)}, but the field has {field.shape}")
    if isinstance(field, MarkovField):
        state = field.flat_states(start, "start")[0][0]
        state = np.where(np.isnan(field.clamped), state, field.clamped)
        for node in np.flatnonzero(is_outside(field.ranges, state)):
            raise InputError(f"start is outside the interval of node {field.domain.name(node)!r}")
        return state
    state = checks.floats("start", start, missing=True).ravel()
    inside = True if field.mask is None else field.mask.ravel()
    return checks.floats("start", np.where(inside, state, 0.0))


def plan_for(field: Field, rule: int, start: Floats | None) -> Plan:
    """The plan for sweeps under `rule`."""
    if isinstance(field, GaussianField):
        return GaussianPlan(field, needs_mean=start is None)
    form = None if rule == GREEDY else binary_form(field)
    if form is not None and form.largest_slope <= MAX_SINGLE_SLOPE:
        return BinaryPlan(field, form)
    energy = potts_energy(field) if rule == GIBBS else None
    if energy is not None and suits_single_precision(field, energy):
        return PottsPlan(field, energy)
    return GeneralPlan(field)


def states_of(field: Field) -> Ints | None:
    """Each node's number of states, if the field can have discrete nodes."""
    return field.states if isinstance(field, MarkovField) else None


def periods_of(field: Field) -> Floats | None:
    """Each node's period, 0 unless it is an angle, if the field has angles."""
    periods = field.ranges[:, PERIOD] if isinstance(field, MarkovField) else np.zeros(0)
    return periods if periods.any() else None
