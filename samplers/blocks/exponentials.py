"""`exp` and `log` to within 1e-13, in plain arithmetic, since libm's calls do not vectorise."""

import math

import numpy as np

from mrf.runtime.kernels import bare_kernel

_LOG_2 = math.log(2)
_FLOOR = -700.0  # near the least exponent of a normal double
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ATANH_SERIES = tuple(1 / power for power in range(17, 0, -2))
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


@bare_kernel
def exp_below_zero(x: float) -> float:
    """exp(x) for x <= 0; 0 for NaN, which is the gap between two infinite energies."""
    inside = x if x > _FLOOR else _FLOOR
    doublings = np.floor(inside * (1 / _LOG_2) + 0.5)
    rest, total = inside - doublings * _LOG_2, 0.0
    for coefficient in _EXP_SERIES:
        total = total * rest + coefficient
    scale = np.int64((np.int32(doublings) + 1023) << 52).view(np.float64)
    return total * scale if x > _FLOOR else 0.0


@bare_kernel
def log_above_one(x: float) -> float:
    """log(x) for x >= 1; some finite number for 0."""
    word = np.float64(x).view(np.int64)
    doublings = (word - _ROOT_HALF) >> 52
    mantissa = np.int64(word - (doublings << 52)).view(np.float64)
    ratio, total = (mantissa - 1) / (mantissa + 1), 0.0
    for coefficient in _ATANH_SERIES:
        total = total * (ratio * ratio) + coefficient
    return np.int32(doublings) * _LOG_2 + 2 * ratio * total
