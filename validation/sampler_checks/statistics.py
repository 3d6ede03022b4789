"""Tests of draws against the exact law, each with the exact tail of its statistic."""

import itertools
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from scipy import special

import samplers
from mrf.typing import Floats
from validation.sampler_checks.targets import DiscreteTarget, GaussianTarget, Target, node_name
from validation.verdict import Row, row

# A family of tests: its name, each member's two-sided p-value, and the words for a member.
Family: TypeAlias = tuple[str, Floats, Callable[[int], str]]

_LEAST_EXPECTED = 10  # the usual rule for counts; rarer events are tested only together
_MOST_CONFIGURATIONS = 200  # each one tested takes power from the rest; set by trial
_BANDS = ((0.0, np.inf), (-0.5, 0.5), (-2.0, 2.0))  # in std: skew, peak and tails


def correlation_time(draws: Floats, target: Target) -> float:
    """The longest autocorrelation time, at least 1, of draws of shape (chain, draw, node)."""
    flat = draws.reshape(-1, draws.shape[-1])
    if isinstance(target, GaussianTarget):
        white = target.whitened(flat)
        series = np.column_stack([white, white**2, (white**2).sum(axis=1)])
    else:
        states = [flat[:, node, None] == np.arange(k) for node, k in enumerate(target.counts)]
        series = np.column_stack([*states, np.log(target.probabilities[target.index(flat)])])
    times = samplers.autocorrelation_time(series.reshape(*draws.shape[:2], -1))
    return float(np.nanmax(np.append(times, 1.0)))


def _two_sided(lower: Floats, upper: Floats) -> Floats:
    return np.asarray(np.minimum(1, 2 * np.minimum(lower, upper)))


def _variance_p(ratios: Floats, freedom: float) -> Floats:
    total = ratios * freedom
    return _two_sided(special.chdtr(freedom, total), special.chdtrc(freedom, total))


def _frequency_p(shares: Floats, chances: Floats, count: float) -> Floats:
    """Binomial tails, continued to counts that are not whole."""
    hits, misses, chances = shares * count, (1 - shares) * count, np.clip(chances, 0, 1)
    lower = np.where(misses > 0, special.betainc(misses, hits + 1, 1 - chances), 1)
    return _two_sided(lower, np.where(hits > 0, special.betainc(hits, misses + 1, chances), 1))


def _held_out_variances(white: Floats) -> Floats:
    """Each half finds the combinations that vary least and most, and the other half tests them."""
    halves = np.array_split(white, 2)
    moments = [half.T @ half / len(half) for half in halves]
    extremes = [np.linalg.eigh(moment)[1][:, [0, -1]] for moment in moments]
    return np.concatenate(
        [np.diag(v.T @ m @ v) for v, m in zip(extremes, moments[::-1], strict=True)]
    )


def _gaussian_families(states: Floats, target: GaussianTarget, count: float) -> Iterator[Family]:
    white, varies = target.whitened(states), target.std > 0
    nodes = np.flatnonzero(target.inside)[varies]
    scores = np.hstack([(states[:, nodes] - target.mean[varies]) / target.std[varies], white])
    names = [node_name(node, target.shape) for node in nodes]
    names += [f"mode {mode}" for mode in range(target.modes)]
    means, variances = scores.mean(axis=0), (scores**2).mean(axis=0)
    yield (
        "means",
        2 * special.ndtr(-abs(means) * np.sqrt(count)),
        lambda i: f"the mean of {names[i]} is off by {means[i]:.2g} std",
    )
    chances = _variance_p(variances, count)
    yield (
        "variances",
        chances[: len(nodes)],
        lambda i: f"{names[i]} has {variances[i]:.3g} times its variance",
    )
    found = _held_out_variances(white)
    joint = np.append(variances[len(nodes) :], found)
    yield (
        "correlations",
        np.append(chances[len(nodes) :], _variance_p(found, count / 2)),
        lambda i: f"a combination of nodes has {joint[i]:.3g} times its variance",
    )
    energy = (white**2).mean(keepdims=True).ravel()
    yield (
        "energy",
        _variance_p(energy, count * target.modes),
        lambda _: f"the mean energy is {energy[0]:.3g} times what it should be",
    )
    shares = np.ravel([((low < scores) & (scores < high)).mean(axis=0) for low, high in _BANDS])
    right = np.repeat(np.diff(special.ndtr(_BANDS)), len(names))

    def band(i: int) -> str:
        name, (low, high) = names[i % len(names)], _BANDS[i // len(names)]
        return f"{name} is in ({low:g}, {high:g}) std in {shares[i]:.1%}, not {right[i]:.1%}"

    yield "shape", _frequency_p(shares, right, count), band


def _events(name: str, labels: list[str], tables: list[Floats], count: float) -> Family:
    """Tests of events, each given by its (frequency, probability)."""
    shares, right = np.reshape(tables, (-1, 2)).T
    chances = _frequency_p(shares, right, count)
    chances[np.minimum(right, 1 - right) * count < _LEAST_EXPECTED] = 1
    return name, chances, lambda i: f"{labels[i]}: frequency {shares[i]:.3g}, not {right[i]:.3g}"


def _discrete_families(states: Floats, target: DiscreteTarget, count: float) -> Iterator[Family]:
    seen = np.bincount(target.index(states), minlength=len(target.states)) / len(states)
    both = np.column_stack([seen, target.probabilities])
    free = np.flatnonzero(np.ptp(target.states, axis=0))
    for name, size in (("marginals", 1), ("pairs", 2)):
        labels, tables = [], []
        for nodes in itertools.combinations(free, size):
            sides = target.counts[list(nodes)]
            codes = np.ravel_multi_index(tuple(target.states[:, nodes].T), sides)
            tables += list(np.transpose([np.bincount(codes, w, sides.prod()) for w in both.T]))
            for values in np.ndindex(*sides):
                pairs = zip(nodes, values, strict=True)
                labels.append(
                    ", ".join(f"{node_name(int(n), target.shape)} = {v}" for n, v in pairs)
                )
        if labels:
            yield _events(name, labels, tables, count)
    order = np.argsort(-target.probabilities, kind="stable")
    likely = order[:_MOST_CONFIGURATIONS]
    labels, tables = [str(state) for state in target.states[likely].tolist()], list(both[likely])
    tails = np.cumsum(both[order[::-1]], axis=0)
    for share in (0.003, 0.01, 0.03, 0.1, 0.3, 0.5):
        labels.append("the least likely configurations together")
        tables.append(tails[np.searchsorted(tails[:, 1], share)].clip(0, 1))
    yield _events("configurations", labels, tables, count)


def law_tests(states: Floats, target: Target, count: float, false_alarm: float) -> list[Row]:
    """Test flat states that are worth `count` independent ones.

    The false-alarm rate is split evenly over the families, and within each over its members.
    """
    if isinstance(target, GaussianTarget):
        families = list(_gaussian_families(states, target, count))
    else:
        families = list(_discrete_families(states, target, count))
    rows = []
    for name, chances, words in families:
        worst = int(chances.argmin())
        chance = min(1.0, float(chances[worst]) * len(chances))
        rows.append(row(name, words(worst), chance >= false_alarm / len(families), p=chance))
    return rows
