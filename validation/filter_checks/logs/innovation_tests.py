"""Exact tests of innovations, which a right filter makes independent and standard normal."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from mrf.typing import Floats
from validation.filter_checks.logs.records import Record

_LEAST_WAVES = 3  # in a band; set by trial
_EVEN_BANDS = 8


@dataclass(frozen=True)
class Finding:
    """One test: the chance of so large a departure, and the figure that was seen."""

    p: float
    value: float
    where: str
    pattern: str = ""  # of a lack of whiteness: "slow", "band" or "line"


def worst(findings: list[Finding], first_share: float = 0) -> Finding:
    """The most telling of some tests, with its chance adjusted for their number.

    The first may have a share of the false alarms to itself.
    """
    shares = np.full(len(findings), 1 / len(findings))
    if first_share and len(findings) > 1:
        shares[0], shares[1:] = first_share, (1 - first_share) / (len(findings) - 1)
    chances = np.array([finding.p for finding in findings]) / shares
    found = findings[int(chances.argmin())]
    return Finding(min(1.0, float(chances.min())), found.value, found.where, found.pattern)


def _channels(record: Record) -> dict[str, Floats]:
    """Each measurement's innovations, with the gaps closed, which leaves them white."""
    columns = zip(record.names, record.standardised.T, strict=True)
    return {f"innovation {name}": column[~np.isnan(column)] for name, column in columns}


def _chi_square(values: Floats, where: str) -> Finding:
    total, count = float(np.nansum(values**2)), int(np.isfinite(values).sum())
    tail = min(special.chdtr(count, total), special.chdtrc(count, total))
    return Finding(2 * float(tail), total / count, where)


def size_test(record: Record) -> Finding:
    """NIS, of all measurements together and of each."""
    each = [_chi_square(values, name) for name, values in _channels(record).items()]
    if record.whitened is None or len(each) == 1:
        return worst(each)
    return worst([_chi_square(record.whitened, "all innovations"), *each], 0.6)


def bias_test(record: Record) -> Finding:
    """Student's test of each mean, so that a wrong scale is not taken for a bias."""
    found = []
    for name, values in _channels(record).items():
        with np.errstate(all="ignore"):
            t = abs(values.mean()) * np.sqrt(len(values) - 1) / values.std()
        chance = np.nan_to_num(2 * special.stdtr(len(values) - 1, -t), nan=1)
        found.append(Finding(float(chance), float(values.mean()), name))
    return worst(found)


def wave_powers(values: Floats) -> Floats:
    """The squared cosine transform, less the mean: of white noise, independent chi-squares."""
    return np.asarray(fft.dct(values, norm="ortho")[1:] ** 2)


def _band(powers: list[Floats], low: float, high: float, name: str, pattern: str) -> list[Finding]:
    """The share of the power in a band has a beta law, whatever the scale."""
    inside = np.concatenate([p[int(low * len(p)) : int(high * len(p))] for p in powers])
    count, total = sum(map(len, powers)), sum(p.sum() for p in powers)
    if min(len(inside), count - len(inside)) < _LEAST_WAVES or not total:
        return []
    share, a, b = inside.sum() / total, len(inside) / 2, (count - len(inside)) / 2
    tail = min(special.betainc(a, b, share), special.betaincc(a, b, share))
    periods = f"over {2 / high:.3g}" if low == 0 else f"of {2 / high:.3g} to {2 / low:.3g}"
    where = f"{name}, at periods {periods} frames"
    return [Finding(2 * float(tail), float(share * count / len(inside)), where, pattern)]


def _slow_bands(powers: list[Floats], name: str) -> Iterator[Finding]:
    for halvings in range(1, int(np.log2(max(2, *map(len, powers))))):
        yield from _band(powers, 0, 0.5**halvings, name, "slow")


def _line(power: Floats, name: str) -> list[Finding]:
    """Fisher's test for one sine wave, which falls on two neighbouring cosines."""
    if len(power) < 2 * _LEAST_WAVES or not power.any():
        return []
    pairs = (power[1:] + power[:-1]) / power.sum()
    at = int(pairs.argmax())
    chance = len(pairs) * special.betaincc(1, len(power) / 2 - 1, min(1, pairs[at]))
    where = f"{name}, at a period of {2 * (len(power) + 1) / (at + 1.5):.3g} frames"
    return [Finding(float(chance), float(pairs[at] * len(power) / 2), where, "line")]


def whiteness_tests(record: Record) -> tuple[Finding, Finding] | None:
    """The worst departure from a flat spectrum; and that of the slow waves, which tuning moves.

    The value is the power in a band over that of white noise.
    """
    powers = {name: wave_powers(values) for name, values in _channels(record).items()}
    slow = [found for name, power in powers.items() for found in _slow_bands([power], name)]
    if not slow:
        return None
    tuning = worst(slow)
    if record.whitened is not None and len(powers) > 1:
        together = [wave_powers(column[~np.isnan(column)]) for column in record.whitened.T]
        tuning = worst([worst(list(_slow_bands(together, "all innovations"))), tuning])
    others = [found for name, power in powers.items() for found in _line(power, name)]
    for name, power in powers.items():
        for band in range(1, _EVEN_BANDS):
            others += _band([power], band / _EVEN_BANDS, (band + 1) / _EVEN_BANDS, name, "band")
    return (worst([tuning, worst(others)], 0.8) if others else tuning), tuning
