"""`exact`: the one way in to every oracle."""

from typing import Any

from mrf.errors import InputError


def exact(subject: Any, **options: Any) -> Any:
    """The exact answer for a field or a state-space model, by dense algebra or enumeration.

    Parameters
    ----------
    subject : mrf.GaussianField, mrf.MarkovField or filters.Model
    partial : bool, for a Gaussian field
        Give NaN at undetermined nodes in place of an error.
    method : {None, "enumeration", "elimination"}, for a discrete field

    Returns
    -------
    For a Gaussian field
        `.mean` (n,) = Q^-1 b, `.covariance` (n, n) = Q^-1 and `.std`, all flat, conditioned on
        the field's constraints, and NaN outside its mask.
    For a discrete field
        `.marginals` (an array a node) and `.log_partition`.
    For a model
        `.filtered` and `.smoothed` (each with `.mean`, `.std`, `.covariance` and
        `.undetermined` by frame), `.joint` and `.log_likelihood`, by batch least squares.

    Raises
    ------
    TooLargeError
        Before any work, if the answer would not fit in memory.
    UndeterminedError
        If a Gaussian field leaves nodes free; the message names them.
    NotPositiveDefiniteError
        If a precision or covariance has a negative direction.
    """
    if hasattr(subject, "observations"):
        from validation.oracles.state_space import ExactTrack

        return ExactTrack(subject, **options)
    if hasattr(subject, "information"):
        from validation.oracles.gaussian import exact_gaussian

        return exact_gaussian(subject, **options)
    if hasattr(subject, "states"):
        from validation.oracles.discrete import exact_discrete

        return exact_discrete(subject, **options)
    raise InputError(f"exact takes a field or a filters.Model, not a {type(subject).__name__}")
