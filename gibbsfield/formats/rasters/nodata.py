"""Every way of spelling "no data" becomes NaN."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gibbsfield.formats.source import PathLike, counted, warn
from mrf.errors import InputError
from mrf.typing import Bools, Floats

_USUAL_CODES = (-999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)
_INTEGER_LIMITS = (-32767, -32768, -2147483647, -2147483648)
_HUGE = 1e19  # 1e20, 1e31, 9.97e36 and 3.4e38 are all in use.


def holds_code(stored: NDArray[Any], code: float) -> Bools:
    """Where `stored` holds `code`, though one of them may have been rounded on the way."""
    if abs(code) >= _HUGE and np.isfinite(code):
        # The largest float32 is written -3.4e38, -3.40282e38, -3.4028234663852886e38, ...
        return np.asarray(np.abs(stored / np.float64(code) - 1) < 1e-3)
    return np.asarray((stored == np.float64(code)) | (stored == np.float32(code)))


def to_floats(path: PathLike, stored: NDArray[Any], *codes: float | None) -> Floats:
    """A float64 copy of `stored`, with NaN for infinities and for each of `codes`."""
    if stored.dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of type {stored.dtype}, not real numbers")
    with np.errstate(invalid="ignore", over="ignore"):
        values = np.array(stored, dtype=np.float64, order="C")
        values[np.isinf(values)] = np.nan
        for code in codes:
            if code is not None:
                values[holds_code(values, code)] = np.nan
    return values


def blank_undeclared(path: PathLike, values: Floats) -> None:
    """Set to NaN, with a warning, the usual codes for no data if they lie far from all else."""
    for extreme in (np.fmax, np.fmin, np.fmin):
        code = float(extreme.reduce(values, axis=None, initial=np.nan))
        is_usual = code in _INTEGER_LIMITS or holds_code(np.float32(_USUAL_CODES), code).any()  # type: ignore[arg-type]
        if not (abs(code) >= _HUGE or (is_usual and extreme is np.fmin)):
            continue
        coded = values == code
        rest = values[~np.isnan(values) & (np.abs(values) != abs(code))]
        if abs(code) >= _HUGE:
            is_apart = rest.size == 0 or np.abs(rest).max() < 1e-6 * abs(code)
        else:
            is_apart = rest.size == 0 or rest.min() - code > min(np.ptp(rest), -code / 2)
        if is_apart:
            values[coded] = np.nan
            warn(
                path,
                f"took {code:g} to mean no data in {counted(int(coded.sum()), 'place')}; "
                "if it is a real value, set nodata to nan",
            )
