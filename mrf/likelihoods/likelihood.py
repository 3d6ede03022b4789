"""What a likelihood is, and one made of the caller's function."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cloudpickle
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import InputError
from mrf.typing import Bools, Floats

_CHANGE_A_STEP = 1e-2  # of the log density: five points then give both derivatives to about 1e-9
_STEP_SEARCHES = 12  # each moves a step by up to a factor of 100


class Likelihood(ABC):
    """The law of each datum, given the field's value `eta` at its site.

    A subclass needs only `log_density`. In every method `values` has an entry for each datum, NaN
    for a missing one, and `eta` has the same last axis. What is returned for a missing datum is
    not used.

    Attributes
    ----------
    is_log_concave : bool
        Whether the log density is concave in `eta`, so that the field has one mode.
    """

    is_log_concave = False

    @abstractmethod
    def log_density(self, eta: Floats, values: Floats) -> Floats:
        """log p(value | eta) of each datum, with its constants; `-inf` where `eta` is ruled out."""

    def derivatives(self, eta: Floats, values: Floats) -> tuple[Floats, Floats]:
        """The first and second derivatives of `log_density` in `eta`; by default, numerical."""
        here, step = self.log_density(eta, values), 1e-2 + 1e-6 * abs(eta)
        for _ in range(_STEP_SEARCHES):  # nothing tells the unit of eta
            down, up = (self.log_density(eta + by * step, values) - here for by in (-1, 1))
            change = np.nan_to_num(np.hypot(np.sqrt(abs(up + down)), (up - down) / 2), nan=np.inf)
            factor = np.where(np.isfinite(here), _CHANGE_A_STEP / change, 1).clip(0.01, 100)
            wrong = (factor < 0.3) | (factor > 10)
            if not wrong.any():
                break
            step = np.where(wrong, step * factor, step)
        near, far = (
            [self.log_density(eta + sign * by * step, values) - here for sign in (-1, 1)]
            for by in (0.5, 1)
        )
        slope = (8 * (near[1] - near[0]) - (far[1] - far[0])) / (6 * step)
        return slope, (16 * (near[1] + near[0]) - (far[1] + far[0])) / (3 * step**2)

    def checked(self, values: Floats | None, count: int) -> Floats:
        """The values of `count` data, with NaN for those to skip; or else an `InputError`."""
        if values is None:
            raise InputError(f"a {type(self).__name__} likelihood needs values")
        for name, parameter in vars(self).items():
            if isinstance(parameter, np.ndarray) and parameter.shape not in ((), (count,)):
                raise InputError(
                    f"{name.lstrip('_')} must be a number or of shape ({count},), "
                    f"not {parameter.shape}"
                )
        return values

    def start(self, values: Floats) -> tuple[Floats, Floats]:
        """A rough `eta` for each datum and its spread, from which the mode is sought."""
        return _about(self, np.zeros(values.shape), values)

    def __repr__(self) -> str:
        parts = (
            f"{name.lstrip('_')}={f'<{part.size:,} values>' if part.ndim else f'{part:g}'}"
            for name, part in vars(self).items()
            if isinstance(part, np.ndarray)
        )
        return f"{type(self).__name__}({', '.join(parts)})"


def _about(likelihood: Likelihood, eta: Floats, values: Floats) -> tuple[Floats, Floats]:
    slope, bend = likelihood.derivatives(eta, values)
    return eta, np.where(bend < 0, -bend, slope**2) ** -0.5


class Custom(Likelihood):
    """A likelihood from a function, whose derivatives are taken numerically.

    Parameters
    ----------
    log_density : function
        Takes arrays `eta` and `values`, broadcasts them as NumPy does, and gives
        log p(value | eta). It must be smooth in `eta` wherever it is finite.
    start : float or (k,) array
        An `eta` at which each datum has a density; the mode is sought from there.

    Examples
    --------
    >>> from mrf import membrane
    >>> waiting = Custom(lambda eta, time: eta - np.exp(eta) * time)  # at the rate exp(eta)
    >>> field = membrane(3, 100.0).observe([0, 1, 2] * 9, [0.5] * 27, likelihood=waiting)
    >>> np.exp(field.laplace().mean()).round(3)
    array([2., 2., 2.])
    """

    def __init__(
        self, log_density: Callable[[Floats, Floats], ArrayLike], start: ArrayLike = 0.0
    ) -> None:
        if not callable(log_density):
            raise InputError(f"log_density must be a function, not {log_density!r}")
        self._function, self._start = log_density, checks.floats("start", start)

    def log_density(self, eta: Floats, values: Floats) -> Floats:
        found = np.asarray(self._function(eta, values), np.float64)
        if found.shape != eta.shape:
            raise InputError(
                f"log_density must give a number for each eta, of shape {eta.shape}, "
                f"not {found.shape}"
            )
        return found

    def start(self, values: Floats) -> tuple[Floats, Floats]:
        return _about(self, np.full(values.shape, self._start), values)

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps(vars(self)))  # plain pickle refuses lambdas

    def __setstate__(self, parts: bytes) -> None:
        vars(self).update(cloudpickle.loads(parts))


def parameter(name: str, value: ArrayLike) -> Floats:
    """A number or one for each datum. NaN is refused later, and only where the datum is known."""
    return checks.read_only(checks.floats(name, value, missing=True))


def require(holds: Bools, values: Floats, rule: str, shown: Any) -> None:
    """Raise `InputError` for the first datum that is not missing and breaks a rule."""
    for datum in np.flatnonzero(~holds & ~np.isnan(values)):
        raise InputError(
            f"{rule}, not {np.broadcast_to(shown, values.shape)[datum]:g} (datum {datum})"
        )
