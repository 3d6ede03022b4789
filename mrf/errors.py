"""The named errors and warnings of all five packages."""

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "GibbsfieldError",
    "GibbsfieldWarning",
    "InputError",
    "InputWarning",
    "MissingExtraError",
    "NotPositiveDefiniteError",
    "SlowPathWarning",
    "TooLargeError",
    "UndeterminedError",
    "UndeterminedWarning",
]


class GibbsfieldError(Exception):
    """Base of every error whose message names a cause that the caller can mend."""


class InputError(GibbsfieldError, ValueError):
    """An argument or a file is not what it has to be."""


class TooLargeError(InputError):
    """The work would pass a stated limit or the machine's memory, and was not started."""


class UndeterminedError(GibbsfieldError, ValueError):
    """The prior and the data leave a quantity free, so it has no mean and no variance."""


class NotPositiveDefiniteError(GibbsfieldError, ValueError):
    """A precision or covariance has a negative direction, so it is no Gaussian's."""


class ConvergenceError(GibbsfieldError, RuntimeError):
    """An iteration did not reach its tolerance."""


class MissingExtraError(GibbsfieldError, ImportError):
    """An optional dependency is not installed."""


class GibbsfieldWarning(UserWarning):
    """Base of every warning."""


class InputWarning(GibbsfieldWarning):
    """Part of the input was skipped, or an assumption was made about it."""


class UndeterminedWarning(GibbsfieldWarning):
    """Part of a result is undetermined, and is NaN."""


class ConvergenceWarning(GibbsfieldWarning):
    """A result was returned, but there is evidence that it is inaccurate."""


class SlowPathWarning(GibbsfieldWarning):
    """The result is right, but could not be computed on the compiled path."""
