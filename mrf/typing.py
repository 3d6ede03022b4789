"""Type aliases shared by all five packages."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Shape: TypeAlias = tuple[int, ...]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None

# SciPy and networkx ship no types; the names say what is meant.
Sparse: TypeAlias = Any  # scipy.sparse.csr_array
MatrixLike: TypeAlias = Any  # an array-like or any SciPy sparse format
Graph: TypeAlias = Any  # networkx.Graph
