import warnings
from contextlib import contextmanager

import numpy as np

import filters
import mrf
from mrf.errors import UndeterminedWarning


@contextmanager
def undetermined_allowed():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UndeterminedWarning)
        yield


def assert_close(found, expected, tolerance=1e-9, scale=None):
    """Equal relative to the largest entry, with NaN in the same places."""
    assert np.array_equal(np.isnan(found), np.isnan(expected))
    largest = np.abs(np.nan_to_num(expected)).max() if scale is None else scale
    assert np.abs(np.nan_to_num(found - expected)).max() <= tolerance * largest


def assert_same_frames(track, exact, tolerance=1e-9):
    scale = np.abs(np.nan_to_num([exact.mean, exact.std])).max()
    assert_close(track.mean, exact.mean, tolerance, scale)
    assert_close(track.std, exact.std, tolerance, scale)
    if track.covariance is not None:
        assert_close(track.covariance, exact.covariance, tolerance, scale**2)


def errors(track, exact, frame=-1):
    """The mean's rms error in standard deviations, and the worst relative error of those."""
    mean, std = exact.mean[frame], exact.std[frame]
    assert np.array_equal(np.isnan(track.mean[frame]), np.isnan(mean))
    z = np.sqrt(np.nanmean(np.square((track.mean[frame] - mean) / std)))
    return z, np.nanmax(np.abs(track.std[frame] / std - 1))


def in_units(model, units):
    """The same model of the state `units * x`."""
    units = np.ravel(units)

    def field(given):
        if given is None:
            return None
        precision = given.precision.toarray() / units / units[:, None]
        return mrf.GaussianField(precision, given.information / units, given.shape)

    def dynamics(step):
        A, offset = units[:, None] * step.A.toarray() / units, units * step.offset
        if step.B is not None:
            B = step.B.toarray() / units
            return filters.Dynamics(A, step.covariance, step.precision, offset=offset, B=B)
        both = units[:, None] * units
        if step.precision is None:
            return filters.Dynamics(A, step.covariance.toarray() * both, offset=offset)
        return filters.Dynamics(A, precision=step.precision.toarray() / both, offset=offset)

    def observation(seen):
        return seen and filters.Observation(
            seen.C.toarray() / units, seen.y, seen.covariance, seen.precision
        )

    return filters.Model(
        field(model.initial),
        map(dynamics, model.dynamics),
        map(observation, model.observations),
        map(field, model.coherence),
    )
