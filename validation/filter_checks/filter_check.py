"""`check_filter`: is this Kalman filter right?"""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from mrf import checks
from mrf.errors import InputError
from mrf.typing import Seed
from validation.filter_checks.options import FilterOptions
from validation.filter_checks.report import FilterReport
from validation.filter_checks.search import FailureSearch
from validation.filter_checks.subject import AnyFilter, FilterUnderTest
from validation.filter_checks.trials import DECADES

EXAMPLES = 60  # set by trial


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
    run: AnyFilter,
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
    fixed: Mapping[str, Any] | None = None,
    nonlinear: Literal["extended", "iterated", "unscented", "cubature"] | None = None,
    angles: bool = False,
    iterations: int | None = None,
    sigma_points: tuple[float, float, float | str] | None = None,
    tolerance: float | None = None,
    dtype: Any = None,
    examples: int = EXAMPLES,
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
    run : callable or Program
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
    fixed : dict, optional
        For a filter with its model built in: any of a `Problem`'s arrays by name, each as one
        matrix or vector, or as a stack with one for each frame. A covariance may be a variance
        or a diagonal. With `nonlinear` also "f" and "h", as functions of a state (n,) and the
        frame; their Jacobians "F" and "H", which are checked too; and the indices "angles" and
        "state_angles". All else is still generated and shrunk, and the report lists the faults
        that the model cannot reveal.
    nonlinear : {"extended", "iterated", "unscented", "cubature"}, optional
        Give it `NonlinearProblem`s, and hold it to that filter's own recursion.
    angles : bool
        Make some measurements of a nonlinear problem angles that cross the cut at pi.
    iterations : int, optional
        How many times an iterated update linearises. By default any one count of 2 or more
        passes, and so does iterating until it converges.
    sigma_points : (alpha, beta, kappa), optional
        The rule of an unscented filter; kappa may be "3-n". Without it, the filter is judged
        only where all sigma points agree, which suits augmented and other rules too.
    tolerance : float, optional
        A relative error to allow beyond rounding, as for Jacobians by differences.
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

    Raises
    ------
    InputError
        If the options do not fit together, or leave no problem that can be judged.

    See Also
    --------
    assert_filter, check_consistency, stress_filter
    """
    options = FilterOptions.of(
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
        fixed=fixed,
        nonlinear=nonlinear,
        angles=angles,
        iterations=iterations,
        sigma_points=sigma_points,
        tolerance=tolerance,
    )
    stated = None if dtype is None else _float_name(dtype)
    with FilterUnderTest(run, options, stated or "float64") as subject:
        count = checks.count("examples", examples, 0)
        return FailureSearch(subject, stated, seed_of(rng), count).run()


def assert_filter(run: AnyFilter, **options: Any) -> None:
    """For pytest: raise `AssertionError` with the report unless `check_filter` passes `run`.

    Parameters
    ----------
    run : function or Program
    **options
        Passed on to `check_filter`.

    Raises
    ------
    AssertionError
        If the filter fails.
    """
    __tracebackhide__ = True
    report = check_filter(run, **options)
    if not report.passed:
        raise AssertionError(str(report))
