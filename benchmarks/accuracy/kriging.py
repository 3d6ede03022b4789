"""The peer of `interpolate`: dense anisotropic Matern kriging, fitted by maximum likelihood.

It shares no code with gibbsfield. The mean is constant, and there is a nugget.
"""

import numpy as np
from scipy import interpolate, linalg, optimize, spatial, special

_BOUNDS = [(-5, 4), (np.log(0.2), np.log(5)), (-18, 3), (-3, 3), (-3, 3)]
_KNOTS = np.linspace(-16, 6, 1500)


def matern(one, other, reach, smoothness, stretch=(0.0, 0.0)):
    """Correlations; `stretch` is log(ratio) times the cosine and sine of twice the angle."""
    squeeze = linalg.expm(-0.5 * np.array([[stretch[0], stretch[1]], [stretch[1], -stretch[0]]]))
    distances = spatial.distance.cdist(one @ squeeze, other @ squeeze)
    knots = np.exp(_KNOTS)
    exact = 2 ** (1 - smoothness) / special.gamma(smoothness) * knots**smoothness
    exact *= special.kv(smoothness, knots)
    scaled = np.clip(np.sqrt(2 * smoothness) * distances / reach, knots[0], knots[-1])
    return np.where(distances > 0, interpolate.CubicSpline(_KNOTS, exact)(np.log(scaled)), 1.0)


def _correlations(parameters, one, other):
    return matern(one, other, *np.exp(parameters[:2]), parameters[3:])


def _solve(parameters, points, values):
    matrix = _correlations(parameters, points, points) + np.exp(parameters[2]) * np.eye(len(points))
    factor = linalg.cholesky(matrix, lower=True)
    ones, white = linalg.solve_triangular(factor, np.c_[np.ones(len(values)), values], lower=True).T
    mean = ones @ white / (ones @ ones)
    return factor, ones, mean, white - mean * ones


def _cost(parameters, points, values):
    try:
        factor, _, _, white = _solve(parameters, points, values)
    except linalg.LinAlgError:
        return 1e10
    return np.log(np.diag(factor)).sum() + len(values) / 2 * np.log(white @ white)


def krige(points, values, places, fit_on=slice(None)):
    """The mean and the standard deviation of a new measurement at `places`."""
    centre, extent = points.mean(axis=0), np.ptp(points, axis=0).max()
    points, places = (points - centre) / extent, (places - centre) / extent
    fits = [
        optimize.minimize(
            _cost,
            start,
            (points[fit_on], values[fit_on]),
            "L-BFGS-B",
            bounds=_BOUNDS,
            options={"eps": 1e-5, "ftol": 1e-6},
        )
        for start in ([-1.5, 0.4, -5, 0, 0], [-1, -0.5, -2, 0, 0])
    ]
    best = min(fits, key=lambda fit: fit.fun).x
    factor, ones, mean, white = _solve(best, points, values)
    across = linalg.solve_triangular(factor, _correlations(best, points, places), lower=True)
    share = 1 + np.exp(best[2]) - (across**2).sum(axis=0) + (1 - ones @ across) ** 2 / (ones @ ones)
    return mean + white @ across, np.sqrt(np.mean(white**2) * share.clip(min=0))
