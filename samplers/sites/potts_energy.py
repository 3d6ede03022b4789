"""Fields whose pair potentials only tell equal states from unequal ones."""

from typing import Any, NamedTuple

import numpy as np

from mrf.markov.clique_terms import TableTerm
from mrf.markov.field import MarkovField
from mrf.typing import Floats, Ints


class PottsEnergy(NamedTuple):
    """`E = sum of sites[i, x_i] - sum of strengths[e] [both of pairs[e] alike]`, and a constant."""

    pairs: Ints
    strengths: Floats
    sites: Floats


def _pair_strengths(tables: Floats) -> tuple[Floats, Floats, Floats] | None:
    """K, f and g of `table[a, b] = f[a] + g[b] - K [a = b]`, if every table has that form."""
    if not np.isfinite(tables).all():
        return None
    states = tables.shape[1]
    rows, columns = tables.mean(axis=2), tables.mean(axis=1)
    rest = tables - rows[:, :, None] - columns[:, None, :] + rows.mean(axis=1)[:, None, None]
    strengths = -np.trace(rest, axis1=1, axis2=2) / (states - 1)
    rest += strengths[:, None, None] * (np.eye(states) - 1 / states)
    if (abs(rest).max(axis=(1, 2)) > 1e-12 * abs(tables).max(axis=(1, 2))).any():
        return None
    return strengths, rows - rows[:, :1], columns - columns[:, :1]


def potts_energy(field: Any) -> PottsEnergy | None:
    """The field's energy in this form, if it has one. Given nodes are not heeded."""
    if not isinstance(field, MarkovField) or np.ptp(field.states) or field.states[0] < 2:
        return None
    states = int(field.states[0])
    energies = np.zeros((field.size, states))
    pairs: list[Any] = [np.empty((0, 2), np.uint32)]
    strengths = [np.empty(0)]
    for term in field.terms:
        if not isinstance(term, TableTerm) or term.tables.ndim > 3:
            return None
        weights = term.weights / field.temperature
        singles = [term.tables]
        if term.tables.ndim == 3:
            if (split := _pair_strengths(term.tables)) is None:
                return None
            pairs.append(term.cliques)
            strengths.append(weights * split[0])
            singles = list(split[1:])
        for members, tables in zip(term.cliques.T, singles, strict=True):
            np.add.at(energies, members, weights[:, None] * tables)
    return PottsEnergy(np.concatenate(pairs), np.concatenate(strengths), energies)
