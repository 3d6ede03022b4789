"""The values that a real node may take: all, those of an interval, or those of a circle."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import InputError
from mrf.typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Interval:
    """The states of a real node that lies from `low` to `high`; either may be infinite.

    No potential is called outside them. Between two finite bounds a node needs no potential.

    Raises
    ------
    InputError
        Unless `low` is below `high`.
    """

    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        try:
            is_ordered = float(self.low) < float(self.high)
        except (TypeError, ValueError):
            is_ordered = False
        if not is_ordered:
            raise InputError(f"{self!r} needs two numbers, the lower first")


@dataclass(frozen=True)
class Angle:
    """The states of a node on a circle, from `-period / 2` to `period / 2`.

    Other values are wrapped into that range. A chain gives its circular mean and spread.

    Raises
    ------
    InputError
        Unless `period` is positive.
    """

    period: float = 2 * math.pi

    def __post_init__(self) -> None:
        checks.positive("period", self.period)


Range: TypeAlias = Interval | Angle

# A field's ranges have a row for each node, or no rows if every real node is unbounded.
LOW, HIGH, PERIOD = range(3)
NO_RANGES: Floats = checks.read_only(np.empty((0, 3)))
_UNBOUNDED = (-math.inf, math.inf, 0.0)


def range_row(states: object) -> tuple[float, float, float]:
    """The bounds and the period, 0 if none, of a node with these states."""
    if isinstance(states, Angle):
        return -states.period / 2, states.period / 2, states.period
    return (states.low, states.high, 0.0) if isinstance(states, Interval) else _UNBOUNDED


def counts_and_ranges(states: object, domain: Domain) -> tuple[Ints, Floats]:
    """Each node's number of states, 0 if it is real, and rows for `ranges_of`."""

    def count(name: str, value: object) -> int:
        return 0 if isinstance(value, Range | None) else checks.count(name, value)

    if not isinstance(states, Mapping):
        return np.full(domain.size, count("states", states)), np.array([range_row(states)])
    for node in states:
        domain.index(node)
    nodes = domain.nodes()
    for node in nodes:
        if node not in states:
            raise InputError(f"states has no entry for node {node!r}")
    counts = [count(f"the states of node {node!r}", states[node]) for node in nodes]
    return np.array(counts), np.array([range_row(states[node]) for node in nodes])


def ranges_of(rows: Floats, states: Ints) -> Floats:
    """A field's ranges, from one row for all its real nodes or one for each node."""
    if (rows == _UNBOUNDED).all():
        return NO_RANGES
    return np.where(states[:, None] == 0, rows, _UNBOUNDED)


def is_limited(ranges: Floats) -> Bools:
    """Which rows are those of an interval or an angle."""
    return np.asarray((ranges != _UNBOUNDED).any(axis=1))


def is_outside(ranges: Floats, values: Floats) -> Bools:
    """Which values, of shape (..., nodes), pass a bound."""
    if not len(ranges):
        return np.zeros(values.shape, np.bool_)
    return np.asarray((values < ranges[:, LOW]) | (values > ranges[:, HIGH]))


def wrapped(ranges: Floats, values: Floats) -> Floats:
    """Values of shape (..., nodes), with each angle brought into its range."""
    low, _, period = ranges.T
    if not period.any():
        return values
    with np.errstate(invalid="ignore"):
        turned = (values - low) % period + low
    return np.where(is_outside(ranges, values) & (period > 0), turned, values)


def squeezed(ranges: Floats, values: Floats) -> Floats:
    """Map the whole line into each node's range, in order, so that opposites stay far apart."""
    if not len(ranges):
        return values
    low, high, _ = ranges.T
    softened = np.hypot(1, values)
    beyond = (softened + abs(values)) ** np.sign(values)  # from 0 to infinity
    with np.errstate(invalid="ignore"):
        between = (low + high) / 2 + (high - low) / 2 * values / softened
        choices = [between, low + beyond, high - 1 / beyond]
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    return np.asarray(np.select([has_low & has_high, has_low, has_high], choices, values))


def shared_ranges(domain: Domain, *parts: tuple[Floats, Ints]) -> Floats:
    """The ranges of a sum of fields, from each one's and the places of its nodes in the sum."""
    if not any(len(ranges) for ranges, _ in parts):
        return NO_RANGES
    total = np.tile(_UNBOUNDED, (domain.size, 1))
    for ranges, places in parts:
        if not len(ranges):
            continue
        both = np.stack([total[places], ranges])
        low, high = both[..., LOW].max(axis=0), both[..., HIGH].min(axis=0)
        clash = is_limited(both[0]) & is_limited(ranges) & (np.ptp(both[..., PERIOD], axis=0) > 0)
        for position in places[clash | (low >= high)]:
            raise InputError(
                f"cannot add these fields: the intervals or angles that they give node "
                f"{domain.name(position)!r} do not fit together"
            )
        total[places] = np.column_stack([low, high, both[..., PERIOD].max(axis=0)])
    return total
