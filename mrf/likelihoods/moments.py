"""Each datum's importance weights by quadrature, and expectation propagation with them."""

import math
from typing import NamedTuple

import numpy as np

from mrf.likelihoods.data import StandIns, Surrogate
from mrf.typing import Floats

_POINTS = 64  # about 0.1 stds apart in the middle: a hard bound moves a mean by 0.03 at most
_REACH = 7.0  # stds of the law that the other data leave
_WIDEST = 1e3  # that law's std over the marginal's, where a datum alone holds its site
_VALUES_AT_ONCE = 2**20  # 8 MB
_MATCHED = 0.03  # stds, as a root mean square over the data
_PROBES = 32  # they give a sum of squares to a quarter
_MOST_SWEEPS = 60  # set by trial, on bounds at every node of a plate


class Mismatch(NamedTuple):
    """How each datum's own importance weights move the marginal of its `eta`.

    `shift` is in stds, `ratio` is the new std over the old, and `skew` the new skewness. `gain`
    is the log of the weights' mean, over their value at the mean.
    """

    shift: Floats
    ratio: Floats
    skew: Floats
    gain: Floats

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, surrogate: Surrogate) -> "Mismatch":
        std = np.sqrt(surrogate.variances)
        left = (1 - surrogate.stand_ins.weight * surrogate.variances).clip(_WIDEST**-2)
        # Close together at the mean, yet out to where the other data alone would put the site.
        reach = np.arcsinh(_REACH / np.sqrt(left) + abs(surrogate.stand_ins.slope) * std / left)
        reach = np.minimum(reach, math.asinh(_REACH * _WIDEST))
        at_mean, sums = surrogate.log_ratios(surrogate.eta), np.zeros((4, std.size))
        peak, places = np.zeros(std.size), np.linspace(-1, 1, _POINTS)[:, None]
        for part in np.array_split(places, min(_POINTS, 1 + _POINTS * std.size // _VALUES_AT_ONCE)):
            growth = np.exp(part * reach)
            z = (growth - 1 / growth) / 2
            logs = surrogate.log_ratios(surrogate.eta + std * z) - at_mean - z**2 / 2
            earlier, peak = peak, np.maximum(peak, logs.max(axis=0))
            mass = np.exp(logs - peak) * (growth - z)
            sums *= np.exp(earlier - peak)
            for total in sums:
                total += mass.sum(axis=0)
                mass *= z
        (shift, second, third), step = sums[1:] / sums[0], 2 * reach / (_POINTS - 1)
        ratio = np.sqrt(np.maximum(second - shift**2, step**2 / 12))
        skew = (third - 3 * shift * second + 2 * shift**3) / ratio**3
        gain = peak + np.log(sums[0] * step / math.sqrt(math.tau))
        shift, skew, gain = np.nan_to_num([shift, skew, gain])
        return cls(shift, np.nan_to_num(ratio, nan=1.0), skew, gain)

    def forces(self, surrogate: Surrogate) -> Floats:
        """What to add to the slopes, for each datum by itself to shift its `eta` so."""
        std = np.sqrt(surrogate.variances)
        return np.divide(self.shift, std, out=np.zeros(std.size), where=std > 0)

    def mean_error(self, surrogate: Surrogate) -> float:
        """The rms over the data of all their shifts together, in stds."""
        moves = surrogate.data.rows @ surrogate.response(self.forces(surrogate))
        std = np.sqrt(surrogate.variances)
        return _rms(np.divide(moves, std, out=np.zeros(std.size), where=std > 0))

    def log_evidence(self, surrogate: Surrogate) -> float:
        """That of expectation propagation, with what the shifts that are left do to each other."""
        forces = self.forces(surrogate)
        together = forces @ (surrogate.data.rows @ surrogate.response(forces))
        gain = self.gain.sum() + (together - self.shift @ self.shift) / 2
        return surrogate.log_mass + float(gain)

    def shared_skew(self, surrogate: Surrogate) -> float:
        """The rms over the data of the others' skews, each weighted by its squared correlation.

        Data that skew the same direction, as bounds on close neighbours do, are each matched as if
        the others were normal. Together they then make the stds too small.
        """
        std, total = np.sqrt(surrogate.variances), np.zeros(self.skew.size)
        inverse = np.divide(1, std, out=np.zeros(std.size), where=std > 0)
        for signs in np.random.default_rng(0).choice([-1, 1], (_PROBES, std.size)):
            own = signs * np.sqrt(abs(self.skew))
            total += (
                inverse * (surrogate.data.rows @ surrogate.response(own * inverse)) - own
            ) ** 2
        return _rms(total / _PROBES)

    @property
    def std_error(self) -> float:
        """The rms over the data of the relative error of a std."""
        return _rms(np.log(self.ratio))


def _rms(values: Floats) -> float:
    return math.sqrt(values @ values / max(values.size, 1))


def _matched(surrogate: Surrogate, mismatch: Mismatch, share: float) -> StandIns:
    """Stand-ins that go this share of the way to giving each `eta` its weighted moments."""
    old, variances = surrogate.stand_ins, surrogate.variances
    precision = np.divide(1, variances, out=np.zeros(variances.size), where=variances > 0)
    gain = np.maximum(precision * (mismatch.ratio**-2 - 1), -old.weight)
    force = mismatch.forces(surrogate) * (1 + gain * variances)
    slope = old.slopes(surrogate.eta) + share * force
    return StandIns.of(surrogate.eta, slope, old.weight + share * gain)


def propagated(surrogate: Surrogate, mismatch: Mismatch) -> tuple[Surrogate, Mismatch]:
    """Expectation propagation (Minka, 2001), on all data at once, until the moments match.

    What is left of the mean's mismatch is for the caller to add, which takes no new factor.
    """
    share, last, change = 0.8, np.zeros(surrogate.data.count), 0.0
    for _ in range(_MOST_SWEEPS):
        # No stand-in can widen a marginal by more than giving up its own weight.
        left = (1 - surrogate.stand_ins.weight * surrogate.variances).clip(_WIDEST**-2)
        mendable = _rms(np.log(np.minimum(mismatch.ratio, left**-0.5)))
        pull = mismatch.mean_error(surrogate)
        if max(mendable, change, pull**2) < _MATCHED:
            break
        # Data that say the same thing, as bounds on neighbours do, overshoot together.
        share = share / 2 if last @ mismatch.shift < 0 else min(0.8, 1.3 * share)
        before, taken, last = surrogate.variances, min(share, 1 / max(pull, 1)), mismatch.shift
        stand_ins = _matched(surrogate, mismatch, taken)
        surrogate = Surrogate(surrogate.prior, surrogate.data, stand_ins)
        mismatch, held = Mismatch.of(surrogate), before * surrogate.variances > 0
        change = max(_rms(np.log(surrogate.variances[held] / before[held])) / (2 * taken), pull)
    return surrogate, mismatch
