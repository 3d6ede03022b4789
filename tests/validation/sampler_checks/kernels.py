"""Markov kernels and generators of draws, right and wrong, as a user would write them."""

import numpy as np


def gaussian_sweep(at_once=False, heat=1.0, skip=0):
    def step(field, x, rng):
        Q, x = field.precision.toarray(), x.ravel()
        source = x.copy() if at_once else x
        for i in range(field.size - skip):
            mean = source[i] + (field.information[i] - Q[i] @ source) / Q[i, i]
            x[i] = rng.normal(mean, (heat / Q[i, i]) ** 0.5)
        return x

    return step


def langevin(adjusted):
    """Without its Metropolis test, a Langevin step is biased."""

    def step(field, x, rng):
        Q, b, x = field.precision.toarray(), field.information, x.ravel()
        h = 0.5 / Q.diagonal()

        def cost(start, end):
            drift = end - start - h * (b - Q @ start)
            return start @ (Q @ start / 2 - b) + (drift**2 / (4 * h)).sum()

        new = x + h * (b - Q @ x) + np.sqrt(2 * h) * rng.standard_normal(len(x))
        chance = np.exp(min(0, cost(x, new) - cost(new, x))) if adjusted else 1
        return new if rng.random() < chance else x

    return step


def _energies(field, x, node):
    options = np.tile(x, (field.states[node], 1))
    options[:, node] = range(len(options))
    return field.energy(options)


def discrete_sweep(at_once=False, heat=1.0, skip=0, pick="choice"):
    picks = {
        "choice": lambda p, rng: rng.choice(len(p), p=p / p.sum()),
        "search": lambda p, rng: np.searchsorted(np.cumsum(p), rng.random() * p.sum()),
        "gumbel": lambda p, rng: np.argmax(p / rng.exponential(size=len(p))),
    }

    def step(field, x, rng):
        source = x.copy() if at_once else x
        for node in range(field.size - skip):
            x[node] = picks[pick](np.exp(-_energies(field, source, node) / heat), rng)
        return x

    return step


def discrete_metropolis(lopsided=False):
    def step(field, x, rng):
        node = rng.integers(field.size)
        energies = _energies(field, x, node)
        new = (x[node] + 1) % len(energies) if lopsided else rng.integers(len(energies))
        if np.log(rng.random()) < energies[x[node]] - energies[new]:
            x[node] = new
        return x

    return step


def chain_of(step):
    def sampler(field, draws, rng):
        states = [np.zeros(field.size, int if hasattr(field, "states") else float)]
        for _ in range(draws):
            states.append(step(field, states[-1].copy(), rng))
        return states[1:]

    return sampler


def dense_draws(colour):
    """Independent draws, where `colour(covariance, white)` makes the deviations."""

    def sampler(field, draws, rng):
        covariance = np.linalg.inv(field.precision.toarray())
        white = rng.standard_normal((draws, field.size))
        return covariance @ field.information + colour(covariance, white)

    return sampler


def by_cholesky(covariance, white):
    return white @ np.linalg.cholesky(covariance).T
