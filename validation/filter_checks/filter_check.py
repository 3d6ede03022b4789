"""`check_filter`: is this Kalman filter right?"""

from typing import Any, Literal

import numpy as np

from mrf import checks
from mrf.errors import InputError
from mrf.typing import Seed
from validation.filter_checks.dense_problem import FilterFunction, FilterOptions
from validation.filter_checks.judge import FilterUnderTest
from validation.filter_checks.report import FilterReport
from validation.filter_checks.search import DECADES, FailureSearch


def seed_of(rng: Seed) -> int:
    """A whole number that a report can quote, to repeat its check."""
    if isinstance(rng, int | np.integer):
        return checks.count("rng", rng, 0)
    return int(np.random.default_rng(rng).integers(2**31))


def _float_name(dtype: Any) -> str:
    try:
        return checks.choice("dtype", np.dtype(dtype).name, DECADES)
    except TypeError:
        raise InputError(f"dtype must be float32 or float64, not {dtype!r}") from None


def check_filter(
    run: FilterFunction,
    *,
    smoother: bool = False,
    likelihood: bool = False,
    missing: bool | Literal["frames"] = False,
    offsets: bool = False,
    singular_noise: bool = False,
    diffuse: bool = False,
    constant: bool = False,
    diagonal_noise: bool = False,
    states: int | None = None,
    measurements: int | None = None,
    dtype: Any = None,
    examples: int = 60,
    rng: Seed = 0,
) -> FilterReport:
    """Hold a Kalman filter against the exact answer on generated problems.

    Problems have 1 to 130 states and measurements, 1 to 1,100 frames, and units from 1e-10 to
    1e10. The error allowed at a frame, relative to its standard deviations, is
    max(1e-8, 3 eps (kappa + 10)): eps is the float type's precision and kappa the problem's
    conditioning. A filter also fails if it raises, changes its input or overwrites an earlier
    result.

    Parameters
    ----------
    run : callable
        ``run(problem)`` takes a `Problem` and returns the filtered means (T, n) and
        covariances (T, n, n).
    smoother : bool
        `run` returns the smoothed means and covariances instead.
    likelihood : bool
        `run` returns log p(y) as a third value. It is not judged under a diffuse prior.
    missing : bool or "frames"
        Put NaN in `y`, entry by entry or only in whole frames.
    offsets, singular_noise, diffuse : bool
        Use non-zero offsets; Q of low rank or zero; inf on the diagonal of `initial_cov`.
        Frames that a diffuse prior leaves undetermined are not judged.
    constant, diagonal_noise : bool
        For a filter that takes only matrices that never change, or only a diagonal R.
    states, measurements : int, optional
        For a filter of a fixed size.
    dtype : {None, float32, float64}
        The float type to give the problem in and to set the tolerances for. By default the
        problem is in float64, and the filter's own type is told from its answer.
    examples : int
        How many problems Hypothesis adds to the corners that are always visited.
    rng : seed
        None draws a fresh seed, which the report states.

    Returns
    -------
    FilterReport

    See Also
    --------
    assert_filter, check_consistency, stress_filter
    """
    options = FilterOptions(
        smoother=smoother,
        likelihood=likelihood,
        missing=missing,
        offsets=offsets,
        singular_noise=singular_noise,
        diffuse=diffuse,
        constant=constant,
        diagonal_noise=diagonal_noise,
        states=states,
        measurements=measurements,
    )
    stated = None if dtype is None else _float_name(dtype)
    subject = FilterUnderTest(run, options, stated or "float64")
    return FailureSearch(subject, stated, seed_of(rng), checks.count("examples", examples, 0)).run()


def assert_filter(run: FilterFunction, **options: Any) -> None:
    """For pytest: raise `AssertionError` with the report unless `check_filter` passes `run`."""
    __tracebackhide__ = True
    report = check_filter(run, **options)
    if not report.passed:
        raise AssertionError(str(report))
