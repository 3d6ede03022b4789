"""How much each datum counts at each site."""

import numpy as np
from scipy import sparse, spatial

from filters.models.states import States
from mrf.linalg.entries import as_sparse, diagonal_matrix
from mrf.runtime.memory import require_memory
from mrf.typing import Floats, Ints, Sparse

_HALF_REACH = (10 / 3) ** 0.5  # radii: the taper then curves at zero as exp(-d^2 / 2) does


def gaspari_cohn(distances: Floats, radius: float) -> Floats:
    """Eq. 4.10 of Gaspari and Cohn (1999): about 0.6 at `radius`, and 0 beyond 3.65 times it."""
    r = np.minimum(distances / (_HALF_REACH * radius), 2)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = (2 - r) ** 4 * np.polyval([2, 4, -1], r) / (24 * np.maximum(r, 1))
    return np.where(r < 1, near, far)


class Localisation:
    """The sites of some states, each with its taper. All global nodes are one more site.

    Attributes
    ----------
    site_of : int array
        The number of each state's site.
    """

    def __init__(self, states: States, radius: float) -> None:
        domain = states.domain
        self._local = states.size - len(domain.global_nodes)
        sites, numbers = np.unique(states.sites[: self._local], return_inverse=True)
        self.site_of: Ints = np.append(numbers, np.full(states.size - self._local, sites.size))
        places, periods, reach = domain.places(sites), domain.periods, 2 * _HALF_REACH * radius
        places = places - places.min(axis=0)
        tree = spatial.cKDTree(
            places, boxsize=np.where(periods > 0, periods, 2 * (places.max() + reach))
        )
        require_memory(
            64.0 * tree.count_neighbors(tree, reach), "the taper", "give a smaller radius"
        )
        pairs = tree.sparse_distance_matrix(tree, reach, output_type="ndarray")
        taper = sparse.csr_array((gaspari_cohn(pairs["v"], radius), (pairs["i"], pairs["j"])))
        self._taper = as_sparse(taper[:, numbers])

    def weights(self, rows: Sparse) -> Sparse:
        """A row for each site and a column for each datum: the taper, averaged over what it reads.

        A datum counts in full at its nearest site, and everywhere if it reads no site.
        """
        found = as_sparse(self._taper @ abs(rows[:, : self._local]).T)
        peaks = found.max(axis=0).toarray().ravel()
        found = found @ diagonal_matrix(1 / np.where(peaks > 0, peaks, 1))
        everywhere = sparse.csr_array(np.ones((found.shape[0], 1))) @ sparse.csr_array([peaks == 0])
        extra = np.ones((int(self._local < self.site_of.size), peaks.size))
        return as_sparse(sparse.vstack([found + everywhere, sparse.csr_array(extra)]))
