"""What one core of this machine can do at best."""

import numpy as np

from benchmarks.harness import timed
from mrf.runtime.kernels import vector_kernel
from mrf.runtime.threads import serial_blas


@vector_kernel
def _triad(out, first, second):
    for index in range(out.size):
        out[index] += first[index] * second[index]


def memory_bandwidth():
    """Bytes a second, read and written, on arrays far larger than the caches."""
    arrays = np.ones((3, 20_000_000))
    return 4 * arrays[0].nbytes / timed(lambda: _triad(*arrays), 5)[0]


def arithmetic_rate():
    """Double-precision operations a second in a large matrix product."""
    matrix = np.ones((1500, 1500))
    with serial_blas():
        return 2 * 1500**3 / timed(lambda: matrix @ matrix)[0]
