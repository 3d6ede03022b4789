"""The likelihood of data in groups, with the level unknown.

Each group is reduced to differences from its first member, which need only a variogram and do
not depend on the level. One Cholesky factor then gives the error of predicting each scored
member from those before it (Vecchia 1988; Stein, Chi and Welty 2004).
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from mrf.runtime.kernels import vector_kernel
from mrf.typing import Floats, Ints


@vector_kernel
def _prediction_errors(
    sizes: Ints, scored: Ints, variogram: Floats, noise: Floats, values: Floats, out: Floats
) -> None:
    longest = 0
    for size in sizes:
        longest = max(longest, size)
    factor = np.empty((longest, longest))
    white, to_first, inverse = np.empty(longest), np.empty(longest), np.empty(longest)
    first = pair = term = 0
    for group in range(sizes.size):
        count = sizes[group] - 1
        for i in range(count):
            row, member = factor[i], first + 1 + i
            to_first[i] = variogram[pair]
            error = values[member] - values[first]
            variance = 2 * to_first[i] + noise[first] + noise[member]
            for j in range(i):
                entry = to_first[i] + to_first[j] - variogram[pair + 1 + j] + noise[first]
                other = factor[j]
                for k in range(j):
                    entry -= row[k] * other[k]
                row[j] = entry * inverse[j]
                variance -= row[j] * row[j]
                error -= row[j] * white[j]
            pair += i + 1
            inverse[i] = 1 / math.sqrt(variance) if variance > 0 else math.nan
            white[i] = error * inverse[i]
            if i >= count - scored[group]:
                out[0, term], out[1, term] = error, -math.log(inverse[i])
                term += 1
        first += sizes[group]


class Likelihood:
    """Groups of data, each a list of indices whose last `scored` members count."""

    def __init__(self, sites: Floats, groups: Sequence[Ints], scored: Sequence[int]) -> None:
        self.sizes = np.array([len(group) for group in groups], dtype=np.int64)
        self.scored = np.array(scored, dtype=np.int64)
        self.members = np.concatenate(groups)
        pairs = cache(lambda size: np.array(np.tril_indices(size, -1)))
        later, earlier = np.hstack([group[pairs(len(group))] for group in groups])
        self.down, self.across = (axis[later] - axis[earlier] for axis in sites.T)

    def terms(self, variogram: Floats, noise_variances: Floats, values: Floats) -> Floats:
        """Prediction errors and their log standard deviations, as two rows.

        `variogram` is given at the lags `down` and `across`, and the other two at `members`.
        """
        out = np.empty((2, self.scored.sum()))
        _prediction_errors(self.sizes, self.scored, variogram, noise_variances, values, out)
        return out
