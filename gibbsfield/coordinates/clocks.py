"""Times as numbers on a clock: CF units, such as "days since 2000-1-1", and a calendar."""

import re
from datetime import UTC, datetime
from typing import Any, TypeAlias

import numpy as np

from mrf.errors import InputError
from mrf.runtime.extras import import_extra
from mrf.typing import Floats

Clock: TypeAlias = tuple[str, str]

NO_CLOCK: Clock = ("", "")
UNIX: Clock = ("seconds since 1970-01-01", "")
_ABSOLUTE = re.compile(r"(day|month|year)s? as %Y")  # CDO's: 20200131.5 is noon on 31 January
_REAL_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")


def _cftime() -> Any:
    return import_extra("cftime", "netcdf", "working with dates")


def seconds_of(date: str) -> float:
    """An ISO date on the `UNIX` clock; one without a zone is taken as UTC."""
    moment = datetime.fromisoformat(date.strip())
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def on_clock(times: Floats, own: Clock, wanted: Clock) -> Floats:
    """Times in other units."""
    if own[0] == wanted[0]:
        return times
    try:
        dates = _cftime().num2date(times, own[0], own[1] or "standard")
        return np.asarray(_cftime().date2num(dates, wanted[0], wanted[1] or "standard"), float)
    except (ValueError, OverflowError):
        raise InputError(
            f"times in {own[0]!r} cannot be compared with those in {wanted[0]!r}"
        ) from None


def same_calendar(one: Clock, other: Clock) -> bool:
    """Whether their dates mean the same days."""
    names = {one[1].lower(), other[1].lower()}
    return len(names) == 1 or names <= set(_REAL_CALENDARS) or names == {"noleap", "365_day"}


def dates_of(times: Floats, clock: Clock) -> list[str] | None:
    """ISO dates, if the clock gives any."""
    if clock == UNIX:
        dates = [str(date) for date in np.round(times).astype("M8[s]")]
    elif " since " not in clock[0]:
        return None
    else:
        try:
            found = _cftime().num2date(times, clock[0], clock[1] or "standard")
        except (ValueError, OverflowError):
            return None
        dates = [date.isoformat(timespec="seconds") for date in found]
    return [date[:10] for date in dates] if all(d.endswith("00:00:00") for d in dates) else dates


def months_on(times: Floats, clock: Clock, step: float, count: int) -> Floats | None:
    """The next times of a series that goes by whole months, about `step` apart; or else None."""
    if not (dates := dates_of(times, clock)) or not dates[-1][:4].isdigit():
        return None
    year, month = int(dates[-1][:4]), int(dates[-1][5:7])

    def start(later: int) -> float:
        first = year + (month - 1 + later) // 12, (month - 1 + later) % 12 + 1, 1
        if clock == UNIX:
            return datetime(*first, tzinfo=UTC).timestamp()
        kind = clock[1] or "standard"
        return float(_cftime().date2num(_cftime().datetime(*first, calendar=kind), clock[0], kind))

    usual = (start(12) - start(0)) / 12
    months, days = round(step / usual), np.array([int(date[8:10]) for date in dates])
    at_ends = bool(days.min() >= 28 and start(1) - times[-1] < 1.2 * usual / 30)
    is_steady = not np.ptp(days) or (np.ptp(days) <= 3 and np.ptp(np.diff(times)) > 0)
    if not months or abs(step - months * usual) > 0.1 * usual or not (at_ends or is_steady):
        return None
    starts = np.array([start(months * ahead + at_ends) for ahead in range(count + 1)])
    return np.asarray(times[-1] + starts[1:] - starts[0])


def _from_absolute(numbers: Floats, unit: str, calendar: str) -> tuple[Floats, Clock]:
    whole = np.floor(numbers).astype(int)
    days = {"day": whole, "month": whole * 100 + 1, "year": whole * 10_000 + 101}[unit].tolist()
    kind, clock = calendar or "standard", ("days since 1970-01-01", calendar)
    try:
        dates = [
            _cftime().datetime(d // 10_000, d // 100 % 100, d % 100, calendar=kind) for d in days
        ]
    except ValueError as error:
        raise InputError(f"its absolute times are no dates: {error}") from None
    length = {"day": 1, "month": 30.4375, "year": 365.25}[unit]
    seconds = np.round((numbers - whole) * length * 86_400)
    return _cftime().date2num(dates, clock[0], kind) + seconds / 86_400, clock


def read_times(values: Any, attributes: Any) -> tuple[Floats | None, Clock]:
    """The numbers and the clock of a time coordinate, whether or not xarray has decoded it."""
    stored = np.atleast_1d(values)
    clock = str(attributes.get("units", "")), str(attributes.get("calendar", ""))
    if stored.dtype.kind == "M":
        times, clock = (stored - np.datetime64(0, "s")) / np.timedelta64(1, "s"), UNIX
    elif stored.dtype.kind == "m":
        times, clock = stored / np.timedelta64(1, "s"), ("seconds", "")
    elif hasattr(stored.flat[0], "calendar"):
        clock = UNIX[0], stored.flat[0].calendar
        times = _cftime().date2num(stored, *clock)
    elif stored.dtype.kind in "iuf":
        times = stored * float(attributes.get("scale_factor", 1)) + attributes.get("add_offset", 0)
    else:
        try:
            times, clock = [seconds_of(str(date)) for date in stored.astype(str)], UNIX
        except ValueError:
            return None, NO_CLOCK
    times = np.asarray(times, np.float64)
    if not np.isfinite(times).all():
        return None, NO_CLOCK
    if absolute := _ABSOLUTE.match(clock[0]):
        return _from_absolute(times, absolute[1], clock[1])
    return times, clock


def later(values: Any, attributes: Any, moves: Floats) -> tuple[Any, dict[str, Any]]:
    """A time coordinate and its attributes, once it is moved on by `moves` of its clock."""
    if values.dtype.kind in "Mm":
        return values + np.round(1e6 * moves).astype("m8[us]"), dict(attributes)
    times, clock = read_times(values.ravel(), attributes)
    assert times is not None
    times = times.reshape(values.shape) + moves
    if hasattr(values.flat[0], "calendar"):
        return _cftime().num2date(times, *clock), dict(attributes)
    stale = ("scale_factor", "add_offset", "_FillValue", "actual_range")
    kept = {key: value for key, value in attributes.items() if key not in stale}
    return times, kept | ({"units": clock[0]} if clock[0] else {})
