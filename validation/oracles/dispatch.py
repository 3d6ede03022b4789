"""`exact`: the one way in to every oracle."""

from typing import Any

from mrf.errors import InputError


def exact(subject: Any, *, partial: bool = False, method: str | None = None) -> Any:
    """The exact answer for a field or a state-space model, by dense algebra or enumeration.

    Parameters
    ----------
    subject : mrf.GaussianField, mrf.MarkovField, filters.Model or validation.Problem
    partial : bool, for a Gaussian field
        Give NaN at undetermined nodes in place of an error.
    method : {None, "enumeration", "elimination"}, for a discrete field

    Returns
    -------
    For a Gaussian field
        `.mean` (n,) = Q^-1 b, `.covariance` (n, n) = Q^-1 and `.std`, all flat, conditioned on
        the field's constraints, and NaN outside its mask.
    For a `MarkovField`
        `.marginals` (an array a node, empty for a real one), flat `.mean` and `.std`, and
        `.log_partition`. Real nodes must be Gaussian given the discrete ones.
    For a model or a linear problem
        `.filtered` and `.smoothed` (each with `.mean`, `.std`, `.covariance` and
        `.undetermined` by frame), `.joint` and `.log_likelihood`, by batch least squares.

    Raises
    ------
    InputError
        If a potential is not quadratic in its real nodes, or no state is allowed.
    TooLargeError
        Before any work, if the answer would not fit in memory.
    UndeterminedError
        If a field leaves real nodes free.
    NotPositiveDefiniteError
        If a precision or covariance has a negative direction.

    Examples
    --------
    >>> import mrf
    >>> exact(mrf.membrane(3).observe([0, 2], [1.0, 3.0], noise_std=0)).mean.round(9)
    array([1., 2., 3.])
    """
    if hasattr(subject, "initial_cov"):
        subject = subject.model()
    if hasattr(subject, "observations"):
        from validation.oracles.state_space import ExactTrack

        return ExactTrack(subject)
    if hasattr(subject, "information"):
        from validation.oracles.gaussian import exact_gaussian

        return exact_gaussian(subject, partial=partial)
    if hasattr(subject, "states"):
        from validation.oracles.discrete import exact_discrete
        from validation.oracles.mixed import exact_mixed

        return (exact_discrete if subject.is_discrete else exact_mixed)(subject, method)
    raise InputError(f"exact takes a field or a filters.Model, not a {type(subject).__name__}")
