"""Counter-based random numbers: a pure function of a key and a counter.

A kernel numbers its draws (sweep * sites + site, say), so the result does not depend on which
thread makes them or in which order. The hash is SplitMix64's output function (Steele, Lea and
Flood, 2014), and normals come from a ziggurat (Marsaglia and Tsang, 2000).
"""

import math

import numpy as np

from mrf.runtime.kernels import kernel, subkernel
from mrf.typing import Floats, Seed

NO_NOISE = -1  # in place of a key, where a routine both solves and samples

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)
_LAYERS = 256  # this and the next two are the ziggurat of Marsaglia and Tsang (2000)
_TAIL_START = 3.6541528853610088
_LAYER_AREA = 0.004928673233974658


def _ziggurat_widths() -> Floats:
    widths = [_LAYER_AREA / math.exp(-0.5 * _TAIL_START**2), _TAIL_START]
    for _ in range(_LAYERS - 2):
        height = _LAYER_AREA / widths[-1] + math.exp(-0.5 * widths[-1] ** 2)
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat_widths()
_HEIGHTS = np.exp(-0.5 * _WIDTHS**2)


def stream_keys(rng: Seed, count: int) -> list[int]:
    """Keys of `count` independent streams; the first k do not depend on `count`."""
    return [int(key) for key in np.random.default_rng(rng).integers(0, 2**63, size=count)]


@subkernel
def bits(key: int, counter: int) -> np.uint64:
    """64 random bits."""
    word = np.uint64(key) + np.uint64(counter) * _STEP
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return word ^ (word >> np.uint64(31))


@kernel
def substream(key: int, index: int) -> int:
    """The key of an independent stream, for one sweep, level or replica."""
    return np.int64(bits(key, index) >> np.uint64(1))  # type: ignore[return-value]


@kernel
def uniform(key: int, counter: int) -> float:
    """A uniform number strictly between 0 and 1."""
    return (float(np.int64(bits(key, counter) >> np.uint64(12))) + 0.5) * 2.0**-52


@subkernel
def _candidate(word: np.uint64) -> tuple[np.int64, float]:
    layer = np.int64(word & np.uint64(_LAYERS - 1))
    return layer, float(np.int64(word) >> 11) * 2.0**-52 * _WIDTHS[layer]


@subkernel
def _normal_outside_core(key: int, layer: np.int64, value: float) -> float:
    counter = 1
    while abs(value) >= _WIDTHS[layer + 1]:
        level = uniform(key, counter)
        if layer == 0:
            excess = -math.log(uniform(key, counter + 1)) / _TAIL_START
            if -2 * math.log(level) > excess * excess:
                return math.copysign(_TAIL_START + excess, value)
        else:
            height = _HEIGHTS[layer] + level * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
            if height < math.exp(-0.5 * value * value):
                break
            layer, value = _candidate(bits(key, counter + 1))
        counter += 2
    return value


@subkernel
def normal(key: int, counter: int) -> float:
    """A standard normal number. It uses up `counter`: take no uniform from the same one."""
    layer, value = _candidate(bits(key, counter))
    if abs(value) < _WIDTHS[layer + 1]:
        return value
    return _normal_outside_core(substream(key, counter), layer, value)


@kernel
def fill_normal(key: int, start: int, out: Floats) -> None:
    """Set `out[i] = normal(key, start + i)` in a flat array."""
    for index in range(out.size):
        out[index] = normal(key, start + index)
