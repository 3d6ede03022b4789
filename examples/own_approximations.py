"""Two approximations as plain functions of a model: a tapered covariance, and one of low rank."""

from functools import partial

import numpy as np

import filters
import validation
from gibbsfield import plots
from validation.transport import transport_problem


def kalman(model, simplify):
    """The dense filter, with each predicted covariance simplified."""
    x, P = model.initial.mean().ravel(), np.linalg.inv(model.initial.precision.toarray())
    means, covariances = [], []
    for step, seen in zip([None, *model.dynamics], model.observations, strict=True):
        if step:
            x, P = step.A @ x + step.offset, simplify(step.A @ (step.A @ P).T + step.covariance)
        gain = np.linalg.solve(seen.C @ (seen.C @ P).T + seen.covariance, seen.C @ P).T
        x, P = x + gain @ (seen.y - seen.C @ x), P - gain @ (seen.C @ P)
        means.append(x)
        covariances.append(P)
    return means, covariances


def tapered(model, radius):
    far = model.domain.distances(range(model.size), range(model.size)) / radius
    return kalman(model, lambda P: P * (1 - far).clip(min=0) ** 4 * (1 + 4 * far))


def reduced_rank(model, rank):
    def leading(P):  # and the variances that they leave, without which the filter is too sure
        values, vectors = np.linalg.eigh(P)
        kept = (vectors[:, -rank:] * values[-rank:]) @ vectors[:, -rank:].T
        return kept + np.diag((P - kept).diagonal())

    return kalman(model, leading)


model = transport_problem("diffusion", (14, 14), 12, 0.01, stations=20, rng=0)[1]
methods = [partial(tapered, radius=radius) for radius in (5, 20)]
methods += [partial(reduced_rank, rank=rank) for rank in (20, 100)]
comparison = validation.compare(model, [*methods, filters.Ensemble(60, 2, rng=0)], since=1)
print(comparison)
figure, (axes,) = plots.panels(1, 1, (6, 3.6))
comparison.plot("mean_error", ax=axes).set_ylim(bottom=0.003)
plots.save(figure, "own_approximations.png", dpi=80)
