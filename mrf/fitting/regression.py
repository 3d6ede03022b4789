"""The coefficients of a survey's covariates and of its plane, by generalised least squares."""

from dataclasses import replace

import numpy as np

from mrf.errors import InputError
from mrf.fitting.reml import PredictionErrors, RestrictedLikelihood, regression, restricted
from mrf.fitting.spacings import thinned
from mrf.fitting.surface_model import SurfaceModel, stretch_of
from mrf.fitting.survey import Survey
from mrf.gaussian.coefficients import NO_COEFFICIENTS, Coefficients
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats

_DEPENDENT = 1e-7  # what is left of a unit column beside those before it
# Few data say little of the range, on which a slope's error depends; so it is averaged over these.
_FEW, _RANGES = 1000, (1, 0.5, 2, 4, 8, 16)
_NUGGETS = (1e-12, 1e-9, 1e-6, 1e-3)  # of the variogram across the data


class Design:
    """Centred columns: a plane's slopes, along the axes that the data span; then covariates."""

    def __init__(self, survey: Survey, planar: bool) -> None:
        points, self._survey = survey.points, survey
        self.centre, self._axes = points.mean(axis=0), np.zeros((points.shape[1], 0))
        if planar:
            units = np.ptp(points, axis=0) + (np.ptp(points, axis=0) == 0)
            units[:2] = units[:2].max()
            _, sizes, axes = np.linalg.svd((points - self.centre) / units, full_matrices=False)
            self._axes = (axes[sizes > _DEPENDENT * sizes[0]] / units).T
        self.at_data = self._columns(points, 0)
        if survey.covariates:
            self._check()

    def _columns(self, points: Floats, end: int) -> Floats:
        others = [both[end] - both[0].mean() for both in self._survey.covariates.values()]
        return np.column_stack([(points - self.centre) @ self._axes, *others])

    @property
    def at_targets(self) -> Floats:
        return self._columns(self._survey.target_points, 1)

    def _check(self) -> None:
        count, size = self.at_data.shape
        if count < size + 4:
            raise InputError(
                f"{count} data are too few for {size} coefficients; drop some covariates"
            )
        left = abs(np.diagonal(np.linalg.qr(self.at_data, mode="r")))[self._axes.shape[1] :]
        for (name, (own, _)), new in zip(self._survey.covariates.items(), left, strict=True):
            if new <= _DEPENDENT * own.std() * count**0.5 or np.ptp(own) == 0:
                raise InputError(
                    f"at the data, the covariate {name} is constant or follows from the others or "
                    "from the plane, so it has no coefficient; leave it out"
                )

    @serial_blas()
    def fitted(self, survey: Survey, model: SurfaceModel, roughness: Floats) -> Coefficients:
        """Those of the values of `survey`, which has these data."""
        if not self.at_data.size:
            return NO_COEFFICIENTS
        chosen = thinned(points := survey.points)
        likelihood = RestrictedLikelihood(points[chosen], survey.segments, None, stretch_of(model))
        nuggets = survey.noise(model.noise)[chosen] ** 2
        sill = model.variogram(*np.ptp(points, axis=0))
        rows = np.vstack([survey.values, self.at_data.T])[:, chosen]
        means, covariances, costs = [], [], []
        for factor in _RANGES if "range" in model.fitted and len(chosen) < _FEW else (1,):
            variogram = replace(model, range=factor * model.range).variogram
            for share in _NUGGETS:  # Smooth data without noise are singular to rounding.
                errors, log_stds = likelihood(rows, nuggets + share * sill, variogram)
                if np.isfinite(log_stds).all():
                    break
            log_stds = log_stds + np.log(roughness[chosen][likelihood.scored])
            valid = np.isfinite(log_stds)
            terms = PredictionErrors(errors[:, valid], log_stds[valid])
            mean, upper = regression(terms)
            left, log_stds = restricted(terms)
            means.append(mean)
            covariances.append(np.linalg.inv(upper) @ np.linalg.inv(upper).T)
            costs.append(log_stds.sum() + np.square(left * np.exp(-log_stds)).sum() / 2)
        weights = np.exp(min(costs) - np.array(costs))
        shifts = np.array(means) - means[0]
        covariance = np.average(covariances + shifts[:, None] * shifts[..., None], 0, weights)
        slopes = tuple(f"error of slope {axis + 1}" for axis in range(self._axes.shape[1]))
        root = np.asarray(np.linalg.cholesky(covariance), float)
        return Coefficients((*slopes, *survey.covariates), means[0], root)

    def slopes(self, coefficients: Coefficients) -> Floats:
        """The plane's, along each coordinate."""
        return self._axes @ coefficients.mean[: self._axes.shape[1]]

    def without_slopes(self, coefficients: Coefficients) -> Coefficients:
        """What is left when the plane's mean is in the trend."""
        is_covariate = np.arange(len(coefficients.mean)) >= self._axes.shape[1]
        return coefficients._replace(mean=coefficients.mean * is_covariate)

    def slope_root(self, coefficients: Coefficients) -> Floats:
        """A root of the covariance of `slopes`."""
        return self._axes @ coefficients.root[: self._axes.shape[1]]
