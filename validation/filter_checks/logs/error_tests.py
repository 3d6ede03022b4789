"""Tests of a filter's errors against the truth, which are correlated in time even if it is right.

A right filter's whitened errors z are standard normal at each frame, and follow
z[t + 1] = Phi z[t] + noise. That memory is estimated from the log, and sets how far a mean over
the run may stray.
"""

import numpy as np
from scipy import fft, optimize, special

from mrf.typing import Floats
from validation.filter_checks.logs.innovation_tests import Finding, worst
from validation.filter_checks.logs.records import Record

_MOST_WAVES = 2000  # slowest waves that are weighed one by one; the rest hardly differ
_PARTS = 8  # set by trial
_FRAMES_A_STATE = 12  # in a part, for a regression that is not mostly chance; set by trial


def _reach(losses: Floats) -> Floats:
    """Over how many frames a squared correlation lasts on average, given each step's loss of it."""
    total = np.cumsum(losses, axis=0)
    return np.asarray(2 * np.exp(np.logaddexp.accumulate(total) - total).mean(axis=0) - 1)


def _transition(z: Floats) -> Floats:
    """Phi, with the size that keeps the variance at one.

    Least squares alone forgets too fast on a run whose errors happen to be small. The noise is
    estimated well on any run, and Phi Phi' + noise = I then gives the size.
    """
    before, after = (part - part.mean(axis=0) for part in (z[:-1], z[1:]))
    fitted = np.linalg.lstsq(before, after)[0].T
    residuals = after - before @ fitted.T
    values, vectors = np.linalg.eigh(residuals.T @ residuals / max(1, len(z) - 2 - z.shape[1]))
    # Noise that comes in bursts, as between outages, leaves a longer memory than steady noise.
    losses = (residuals @ vectors) ** 2
    steady = np.broadcast_to(np.log1p(2 * losses.mean(axis=0)) / 2, losses.shape)
    values /= np.maximum(1, _reach(losses) / _reach(steady))
    # The rows with least noise are the surest, and carry the long memories, so they come first.
    rows, triangle = np.linalg.qr(fitted.T @ vectors)
    rows = rows * np.where(triangle.diagonal() < 0, -1, 1)
    return np.asarray(vectors * np.sqrt(1 - values.clip(0, 1)) @ rows.T)


def _memories(transition: Floats) -> tuple[Floats, Floats]:
    """Over all lags, the sums of the correlations' squares and of the correlations."""
    power, squares, plain = transition, np.eye(len(transition)), np.eye(len(transition))
    for _ in range(30):  # each step doubles the lags
        squares, plain = squares + power @ squares @ power.T, plain + power @ plain
        power = power @ power
    return 2 * squares - np.eye(len(power)), plain + plain.T - np.eye(len(power))


def _sample_memory(values: Floats) -> float:
    """The sum of the autocorrelations, by Geyer's initial positive sequence."""
    spectrum = abs(fft.rfft(values - values.mean(), 2 * len(values))) ** 2
    covariances = fft.irfft(spectrum)[: len(values) // 2 * 2]
    pairs = covariances.reshape(-1, 2).sum(axis=1)
    kept = pairs[: np.append(pairs > 0, False).argmin()]
    return float(2 * kept.sum() / covariances[0] - 1) if covariances[0] else float(len(values))


def _weights(memory: float, frames: int) -> tuple[Floats, Floats]:
    """A mean square of a first-order process as a sum of chi-squares: weights and their counts."""
    rho = np.sqrt(max(0, (memory - 1) / (memory + 1)))
    edges = np.unique(
        [*range(min(frames, _MOST_WAVES)), *np.linspace(0, frames, _MOST_WAVES).astype(int)]
    )
    below = np.arctan2(
        (1 + rho) * np.sin(edges * np.pi / 2 / frames),
        (1 - rho) * np.cos(edges * np.pi / 2 / frames),
    )
    counts = np.diff(edges)
    return np.diff(below) * 2 / np.pi / counts, counts


def mean_square_chance(value: float, memories: Floats, frames: int) -> float:
    """The two-sided chance of a mean square, by Lugannani and Rice's saddle point."""
    parts = [_weights(memory, frames) for memory in memories]
    weights, counts = (np.concatenate(column) for column in zip(*parts, strict=True))
    weights = weights / len(memories)
    if not 1e-100 < value < 1e6:
        return 0.0

    def slope(s: float) -> float:
        return float(counts @ (weights / (1 - 2 * s * weights)) - value)

    s = optimize.brentq(slope, -counts.sum() / value, (1 - 1e-14) / 2 / weights.max(), maxiter=999)
    gain = 2 * s * value + counts @ np.log1p(-2 * s * weights)
    if gain < 1e-4:
        return 1.0
    w = np.sign(s) * np.sqrt(gain)
    u = s * np.sqrt(2 * counts @ (weights / (1 - 2 * s * weights)) ** 2)
    return float(2 * special.ndtr(-abs(w + np.log(u / w) / w)))


class ErrorTests:
    """NEES and bias of a record that has no gaps within its frames."""

    def __init__(self, record: Record) -> None:
        self.record, z = record, record.best
        self.frames = len(z)
        if record.whitened is None:  # the sample's correlation stands in for the filter's
            values, vectors = np.linalg.eigh(np.atleast_2d(_correlation(z)))
            z = z @ vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
        # The slow directions may turn during the run, so it is also fitted in parts.
        count = int(np.clip(len(z) // (_FRAMES_A_STATE * z.shape[1]), 1, _PARTS))
        fits = [
            np.mean([_memories(_transition(part)) for part in np.array_split(z, parts)], axis=0)
            for parts in {1, count}
        ]
        self.squares, self.plain = max(fits, key=lambda fit: fit[0].trace())
        directions = np.linalg.lstsq(z, record.standardised)[0]
        self.directions = (directions / np.maximum(np.linalg.norm(directions, axis=0), 1e-300)).T
        self.memories = np.linalg.eigvalsh(self.squares).clip(1, None)

    @property
    def worth(self) -> float:
        """How many independent frames the run is worth."""
        return float(max(1, self.frames / self.memories.mean()))

    def _size(self, squares: Floats, memories: Floats, where: str) -> Finding:
        # Slow changes of the model leave a memory that one Phi does not show.
        more = max(1, _sample_memory(squares) / memories.mean())
        value = float(squares.mean())
        return Finding(mean_square_chance(value, more * memories, self.frames), value, where)

    def size_test(self) -> Finding:
        """NEES, of all states together and of each."""
        record = self.record
        each = [
            self._size(column**2, np.array([max(1, a @ self.squares @ a)]), f"state {name}")
            for name, column, a in zip(
                record.names, record.standardised.T, self.directions, strict=True
            )
        ]
        if record.whitened is None or len(each) == 1:
            return worst(each)
        return worst([self._size(record.squares, self.memories, "all states"), *each], 0.7)

    def bias_test(self) -> Finding:
        """The mean of each state's error."""
        found = []
        for name, column, a in zip(
            self.record.names, self.record.standardised.T, self.directions, strict=True
        ):
            # The second is for a whitening that turns in time, and so hides a lasting error.
            memory = max(a @ self.plain @ a, 2 * a @ self.squares @ a - 1, _sample_memory(column))
            spread = max(1, column.std()) * np.sqrt(min(1, memory / self.frames))
            chance = 2 * special.ndtr(-abs(column.mean()) / spread)
            found.append(Finding(float(chance), float(column.mean()), f"state {name}"))
        return worst(found)


def _correlation(values: Floats) -> Floats:
    scaled = values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    return np.asarray(scaled.T @ scaled + np.diag(~values.any(axis=0)))
