"""A cheap likelihood: the exact one of a few dozen patches of space-time, taken as independent.

The covariances are those of the state-space model on a torus, by the Fourier transform.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, linalg

from filters.models.operators import cubic_weights
from filters.tracking.evolution import edge_weights, eigenvalues, evolutions
from filters.tracking.stack import Stack
from filters.tracking.tracking_model import TrackingModel
from mrf.typing import Floats, Ints

# All set by trial. The long lags tell what lasts from what is only slow.
_PATCH_POINTS, _MOST_PATCHES, _REACH = 176, 40, 48
_FRAME_WEIGHTS = {0: 1.0, 1: 0.8, -1: 0.8, 2: 0.3, -2: 0.3, 6: 0.15, -11: 0.15}
_CORES = (1.0, 3.0, 8.0, 2.0, 24.0)  # data spacings within which a patch takes all alike
_TICKS = 4  # to a frame: times are rounded to them, so that there are few distinct lags
_LEAST_NOISE = 1e-6  # of the stack's variance

Waves = dict[str, np.ndarray]  # for each part: S, T and the log of the gain, by wave


def _patch(stack: Stack, centre: int, drift: Floats, core: float, rng: np.random.Generator) -> Ints:
    """Observations that thin out with distance, at the same places in each frame where it can."""
    frame, *middle = np.unravel_index(centre, stack.values.shape)
    offsets = np.mgrid[-_REACH:_REACH, -_REACH:_REACH].reshape(2, -1)
    ranks = rng.uniform(0.02, 1, offsets.shape[1]) * ((offsets**2).sum(axis=0) + core**2) ** 1.5
    cells, costs = [], []
    for lag, weight in _FRAME_WEIGHTS.items():
        if 0 <= (other := frame + lag) < len(stack.times):
            moved = np.rint(drift * (stack.times[other] - stack.times[frame]) * (abs(lag) < 3))
            places = offsets + (middle + moved.astype(int))[:, None]
            within = ((places >= 0) & (places < np.array(stack.inside.shape)[:, None])).all(axis=0)
            found = np.ravel_multi_index((other, *places[:, within]), stack.values.shape)
            seen = stack.observed.flat[found]
            cells.append(found[seen])
            costs.append(ranks[within][seen] / weight)
    return np.sort(np.concatenate(cells)[np.argsort(np.concatenate(costs))[:_PATCH_POINTS]])


def _log_shift(phases: Floats, speed: float) -> np.ndarray:
    """The log of what a cubic shift does to each wave."""
    taps = np.arange(-1, 3)
    weights = cubic_weights(np.abs(speed % 1 - taps))
    residue = np.exp(-1j * phases[..., None] * (taps - speed % 1)) @ weights
    # The finest wave has no direction, and dies at half a cell.
    logs = np.log(np.maximum(abs(residue), 1e-3)) + 1j * np.angle(residue) * (abs(phases) < 3.1)
    return np.asarray(logs - 1j * phases * speed)


class Patches:
    """Neighbourhoods in space and time, spread evenly over the data and laid along a drift."""

    def __init__(self, stack: Stack, drift: Floats) -> None:
        cells, rng = np.flatnonzero(stack.observed), np.random.default_rng(0)
        count = min(_MOST_PATCHES, 1 + 3 * (len(cells) // _PATCH_POINTS))
        centres = cells[
            (
                (np.arange(count) + 0.5) / count * len(cells)
                + rng.uniform(-0.5, 0.5, count) / count * len(cells)
            ).astype(int)
        ]
        chosen = [
            _patch(stack, centre, drift * (at % 3 < 2), _CORES[at % 5] / stack.share**0.5, rng)
            for at, centre in enumerate(centres)
        ]
        chosen = [cells] if len(cells) <= 2 * _PATCH_POINTS else chosen
        self.size = len(np.unique(np.concatenate(chosen)))
        self._weight = self.size / sum(map(len, chosen))  # no datum counts twice on average
        self._torus = tuple(
            fft.next_fast_len(int(np.clip(2 * side, 24, 4 * _REACH)), True)
            for side in stack.inside.shape
        )
        self._down = 2 * np.pi * fft.fftfreq(self._torus[0])[:, None]
        self._right = 2 * np.pi * fft.rfftfreq(self._torus[1])
        ticks = np.rint(_TICKS * (stack.times - stack.times[0])).astype(np.int64)
        ticks = np.maximum.accumulate(ticks - np.arange(len(ticks))) + np.arange(len(ticks))
        points = [np.unravel_index(patch, stack.values.shape) for patch in chosen]
        self._pairs = [np.tril_indices(len(patch)) for patch in chosen]
        steps = [
            [axis[later] - axis[earlier] for axis in (ticks[frames], rows, columns)]
            for (frames, rows, columns), (later, earlier) in zip(points, self._pairs, strict=True)
        ]
        lags = np.unique(np.concatenate([np.unique(step[0]) for step in steps]))
        self._lags, self._shape = lags / _TICKS, (len(lags), *self._torus)
        self._entries = [
            np.ravel_multi_index((np.searchsorted(lags, lag), *rest), self._shape, "wrap")
            for lag, *rest in steps
        ]
        swings = [stack.averages[frames] / stack.swing_unit for frames, _, _ in points]
        self._loads = [f[i] * f[j] for f, (i, j) in zip(swings, self._pairs, strict=True)]
        self._values = [stack.values.flat[patch] for patch in chosen]

    def _waves(self, model: TrackingModel) -> Waves:
        values, found = eigenvalues(edge_weights(model), self._down, self._right), {}
        for part in evolutions(model):
            own = np.zeros((1, 1)) if part.uniform else values
            shift = np.zeros(own.shape, complex)
            if part.name == "moving" and any(model.drift):
                shift += sum(map(_log_shift, (self._down, self._right), model.drift))
            logs = np.log(np.maximum(part.unit.gain(own), 1e-6)) + shift
            found[part.name] = np.array([*part.spectrum(own, np.exp(shift.real)), logs])
        return found

    def cost(self, model: TrackingModel) -> tuple[float, Callable[[TrackingModel], float]]:
        """Minus the log-likelihood, and a cheap function of models with the same slopes here."""
        waves, lags, area = self._waves(model), self._lags[:, None, None], np.prod(self._torus)
        powers = {name: np.exp(lags * logs) for name, (_, _, logs) in waves.items()}
        spectra = {name: (s + lags * t) * powers[name] for name, (s, t, _) in waves.items()}
        swings = "swing" in waves
        sums = np.zeros((1 + swings, len(lags), len(self._down), len(self._right)), complex)
        for name, spectrum in spectra.items():
            uniform = spectrum[0].size == 1
            sums[int(name == "swing"), :, : spectrum.shape[1], : spectrum.shape[2]] += spectrum * (
                area if uniform else 1
            )
        tables = fft.irfft2(sums, self._torus).reshape(len(sums), -1)
        total, by_noise, slopes = 0.0, 0.0, []
        for pairs, entries, loads, values in zip(
            self._pairs, self._entries, self._loads, self._values, strict=True
        ):
            matrix = np.zeros((len(values),) * 2, order="F")
            matrix[pairs] = tables[0][entries] + (loads * tables[1][entries] if swings else 0)
            matrix.flat[:: len(values) + 1] += model.noise_std**2 + _LEAST_NOISE
            root, failed = linalg.lapack.dpotrf(matrix, lower=True, overwrite_a=True)
            if failed:
                return np.inf, lambda _: 0.0
            solution = linalg.lapack.dpotrs(root, values, lower=True)[0]
            total += np.log(root.diagonal()).sum() + values @ solution / 2
            matrix = linalg.lapack.dpotri(root, lower=True, overwrite_c=True)[0]
            matrix -= np.outer(solution, solution).T
            matrix.flat[:: len(values) + 1] /= 2
            by_noise += matrix.trace()
            slopes.append(matrix[pairs])
        entries, weights = np.concatenate(self._entries), np.concatenate(slopes)
        kinds = [weights, weights * np.concatenate(self._loads)] if swings else [weights]
        by_table = np.array([np.bincount(entries, kind, tables.shape[1]) for kind in kinds])
        by_sum = fft.rfft2(by_table.reshape(-1, *self._shape)).conj() / area
        by_sum[..., 1 : (self._torus[1] + 1) // 2] *= 2  # for the half that is not held
        by_wave = {}
        for name, power in powers.items():
            own = by_sum[int(name == "swing")]
            own = area * own[:, :1, :1] if power[0].size == 1 else own
            terms = own * power, own * power * lags, own * spectra[name] * lags
            by_wave[name] = np.array([term.sum(axis=0) for term in terms])

        def linearised(other: TrackingModel) -> float:
            moved = self._waves(other)
            change = sum((by_wave[name] * (moved[name] - waves[name])).sum().real for name in waves)
            return float(
                self._weight * (change + by_noise * (other.noise_std**2 - model.noise_std**2))
            )

        return self._weight * total, linearised
