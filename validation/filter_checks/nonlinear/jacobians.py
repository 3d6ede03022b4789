"""`check_jacobian`: is this the derivative of that function?"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats, Ints
from validation.verdict import Row, Verdict, row, verdict_of

_SHORTEST, _LONGEST = -20, -2  # powers of 3, times a coordinate: rounding rules, or curvature does
_MARGIN = 30  # times the differences' estimated error; set by trial
_FLOOR = 1e-6  # of an entry, as its formula may cancel digits too


def wrapped(values: Any, angles: Ints) -> Any:
    """The values, with those at `angles` of the last axis brought between -pi and pi."""
    if not len(angles):
        return values
    values = np.array(values)
    turns = np.rint(values[..., angles].astype(float) / (2 * np.pi))
    if values.dtype == object:  # decimals, which do not mix with floats
        values[angles] -= [type(values[0])(turn) for turn in np.nan_to_num(turns) * 2 * np.pi]
    else:
        values[..., angles] -= turns * 2 * np.pi
    return values


def _best_rung(slopes: Floats, rounding: Floats) -> tuple[Floats, Floats]:
    """Of central differences on growing steps, the extrapolation that is surest, and its error."""
    refined = (9 * slopes[:-1] - slopes[1:]) / 8
    gaps = abs(np.diff(refined, axis=0))
    errors = np.nan_to_num(np.maximum(gaps[:-1], gaps[1:] / 27) + rounding[1:-2], nan=np.inf)
    best, error, going = refined[1], errors[0], np.ones(slopes.shape[1:], bool)
    for value, doubt in zip(refined[2:-1], errors[1:], strict=True):
        # Past the size of a function's features, long steps agree with each other and are wrong.
        going &= ~(abs(value - best) > 1000 * error) | (best == 0)
        better = going & ((doubt < error) | ((best == 0) & (abs(value) > 10 * doubt)))
        best, error = np.where(better, value, best), np.where(better, doubt, error)
    return best, error


def differences(function: Callable[[Floats], Any], x: Any, angles: Ints) -> tuple[Floats, Floats]:
    """The Jacobian at `x` by Richardson's extrapolation, and the error of each entry."""
    x = np.asarray(x, np.float64)
    centre = np.ravel(function(x.copy()))
    eps = np.finfo(np.float32 if centre.dtype == np.float32 else float).eps

    def value(point: Floats) -> Floats:
        try:
            return np.ravel(function(point)).astype(float)
        except (ValueError, ArithmeticError):  # a long step may leave the function's domain
            return np.full(centre.shape, np.nan)

    columns, largest = [], max(1, abs(x).max())
    for size, axis in zip(abs(x), np.eye(len(x)), strict=True):
        # A small coordinate may have small units, or be near zero; the steps allow for both.
        low = np.log(max(size, 1e-20 * largest) if size else 1e-6 * largest) / np.log(3)
        high = np.log(size if size > 1e-3 * largest else largest) / np.log(3)
        moves = 3 ** np.arange(low + _SHORTEST, high + _LONGEST)[:, None] * axis
        lengths = ((x + moves) - (x - moves)) @ axis[:, None]
        with np.errstate(all="ignore"):
            rises = np.array([value(x + move) - value(x - move) for move in moves])
            slopes = wrapped(rises, angles) / lengths
            rounding = 2 * eps * (abs(centre) + size * np.nan_to_num(abs(slopes[9]))) / lengths
            columns.append(_best_rung(slopes, rounding))
    best, error = np.transpose(columns, (1, 2, 0))
    return best, error


def _slip(claimed: Floats, found: Floats, room: Floats, worst: tuple[int, ...]) -> str:
    if claimed.shape == claimed.T.shape and (abs(claimed.T - found) <= room).all():
        return "; the matrix is transposed"
    if abs(claimed[worst] + found[worst]) <= room[worst]:
        return "; its sign is wrong"
    if claimed[worst] and abs(found[worst]) > room[worst]:
        return f"; it is {claimed[worst] / found[worst]:.6g} times that"
    return ""


def jacobian_test(
    function: Callable[[Floats], Any], jacobian: Callable[[Floats], Any], x: Floats, angles: Any
) -> Row:
    """The worst entry of a Jacobian at one point."""
    place = f"at {np.array2string(x, precision=6, separator=', ', max_line_width=999)}"
    value = np.ravel(function(x.copy()))
    if not np.isfinite(value).all():
        raise InputError(f"the function is not finite {place}")
    found, error = differences(function, x, checks.indices("angles", angles, value.size))
    given = jacobian(x.copy())
    given = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
    if np.squeeze(given).shape != np.squeeze(found).shape:
        return row(place, f"it has shape {given.shape}, and should have {found.shape}", False)
    claimed = given.reshape(found.shape).astype(float)
    floor = _FLOOR * (100 if given.dtype == np.float32 else 1)
    room = _MARGIN * error + floor * abs(found) + np.finfo(float).tiny
    # Where a term cancels to zero, its formula leaves rounding of the size of its neighbours.
    room += 1e-13 * np.minimum(abs(found).max(0), abs(found).max(1, keepdims=True))
    excess = np.nan_to_num(abs(claimed - found) / room, nan=np.inf, posinf=np.inf)
    if not np.isfinite(error).all():
        raise InputError(f"the function is not finite on both sides {place}; choose another point")
    if excess.max() <= 1:
        return row(place, "all entries agree", True)
    worst = tuple(int(i) for i in np.unravel_index(excess.argmax(), excess.shape))
    said = f"entry {list(worst)} is {claimed[worst]:.8g}, and differences give {found[worst]:.8g}"
    others = int((excess > 1).sum()) - 1
    return row(
        place,
        said + _slip(claimed, found, room, worst) + f" ({others} more are wrong)" * (others > 0),
        False,
    )


def check_jacobian(
    function: Callable[[Floats], Any],
    jacobian: Callable[[Floats], Any],
    points: ArrayLike,
    *,
    angles: ArrayLike | None = None,
) -> Verdict:
    """Hold a Jacobian against differences of its function.

    Each entry is compared with central differences, extrapolated from the step that suits it, so
    units do not matter. An entry that is off by a few parts in a million fails.

    Parameters
    ----------
    function, jacobian : callable
        Each takes a state of shape (n,). They return shapes (m,) and (m, n).
    points : (n,) or (k, n) array
        Where to compare. Avoid zeros and ones, at which wrong formulas are often right.
    angles : sequence of int, optional
        The outputs that are angles in radians, and may jump by a full turn.

    Returns
    -------
    Verdict
        With a row for each point, which names the worst entry.

    Raises
    ------
    InputError
        If the function is not finite around a point.

    Examples
    --------
    >>> bool(check_jacobian(np.sin, lambda x: np.diag(np.cos(x)), [0.3, 2.0]))
    True
    """
    states = np.atleast_2d(checks.floats("points", points))
    if states.ndim > 2 or not states.size:
        raise InputError(f"points must have shape (n,) or (k, n), not {np.shape(points)}")
    rows = [jacobian_test(function, jacobian, x, angles) for x in states]
    return verdict_of("the Jacobian against differences", 0, rows)
