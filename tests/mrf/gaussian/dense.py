"""Plain dense references for the Gaussian tests."""

import itertools
import math

import numpy as np
from scipy import linalg

import mrf


def eq5_precision(shape, weights, spacing=None):
    size = math.prod(shape)
    spacing = np.ones(len(shape)) if spacing is None else np.array(spacing)
    precision = np.zeros((size, size))
    for order, weight in enumerate(weights):
        for axes in itertools.product(range(len(shape)), repeat=order):
            rows = np.eye(size).reshape(*shape, size)
            for axis in axes:
                rows = np.diff(rows, axis=axis) / spacing[axis]
            rows = rows.reshape(-1, size)
            precision += weight * spacing.prod() * rows.T @ rows
    return precision


def moments(field):
    precision = field.precision.toarray()
    basis, origin = np.eye(field.size), np.zeros(field.size)
    if field.constraints is not None:
        rows, values = field.constraints[0].toarray(), field.constraints[1]
        basis, origin = linalg.null_space(rows), np.linalg.lstsq(rows, values)[0]
    covariance = basis @ np.linalg.inv(basis.T @ precision @ basis) @ basis.T
    return origin + covariance @ (field.information - precision @ origin), covariance


def with_data(prior, count, noise_std, seed=0, on_nodes=False):
    rng = np.random.default_rng(seed)
    if on_nodes:
        chosen = rng.choice(prior.size, count, replace=False)
        sites = np.transpose(np.unravel_index(chosen, prior.shape))
    else:
        sites = rng.random((count, len(prior.shape))) * (np.array(prior.shape) - 1)
    return prior.observe(sites, rng.normal(size=count), noise_std)


def faulted_plate(side, **options):
    fault = np.array([[-0.1, 0.3], [0.4, 0.52], [0.8, 0.45]]) * side
    return mrf.thin_plate((side, side), faults=[fault], **options)
