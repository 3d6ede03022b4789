"""The posterior of a piecewise constant image that was seen through blur and noise."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mrf import checks
from mrf.errors import InputError
from mrf.lines.dual_lattice import dual_cliques, node_names
from mrf.markov.field import MarkovField
from mrf.markov.potential import Potential
from mrf.typing import Floats, Shape, Sparse


def _blurring(kernel: Floats, shape: Shape) -> Sparse:
    """The matrix of a convolution that repeats the border pixels."""
    if kernel.ndim != 2 or not all(side % 2 for side in kernel.shape):
        raise InputError(f"blur must be a kernel with two odd sides, not of shape {kernel.shape}")
    pixels = np.arange(shape[0] * shape[1])
    padded = np.pad(pixels.reshape(shape), [(side // 2,) for side in kernel.shape], "edge")
    sources = np.lib.stride_tricks.sliding_window_view(padded, kernel.shape).ravel()
    weights = np.tile(kernel[::-1, ::-1].ravel(), pixels.size)
    return sparse.csr_array((weights, (pixels.repeat(kernel.size), sources)), (pixels.size,) * 2)


def potts_restoration(
    observed: ArrayLike,
    levels: ArrayLike,
    noise_std: float,
    *,
    coupling: float = 0.7,
    blur: ArrayLike | None = None,
    line_table: ArrayLike | None = None,
) -> MarkovField:
    """The field of eqs. 3, 4 and 6 of Marroquin (1984), for `samplers.anneal` or any sampler.

    ``E = coupling (sum V(f_i, f_j) + sum V_C(lines)) + |H f - g|^2 / (2 noise_std^2)``, where V is
    -1 for equal neighbours, 1 for unequal ones, and 0 across a line.

    Parameters
    ----------
    observed : (rows, columns) array
        The image g, with NaN in any gaps.
    levels : array
        The grey values that a pixel may have; its state is an index into them.
    noise_std, coupling : float
        The coupling is the paper's 1 / beta.
    blur : kernel, optional
        The convolution H.
    line_table : array, optional
        From `vertex_table`. The field is then flat: the pixels, and after them the line elements
        as in `LineProcess.field`.

    Returns
    -------
    MarkovField

    Raises
    ------
    InputError
        If an array has the wrong shape.
    """
    image, greys = (
        checks.floats("observed", observed, missing=True),
        checks.floats("levels", levels),
    )
    if image.ndim != 2 or greys.ndim != 1 or greys.size < 2:
        raise InputError(f"need an image and two or more levels, not {image.shape}, {greys.shape}")
    noise, coupling = checks.positive("noise_std", noise_std), checks.positive("coupling", coupling)
    seen = np.flatnonzero(~np.isnan(image))
    rows = _blurring(checks.floats("blur", [[1]] if blur is None else blur), image.shape)[seen]
    # About the levels' mean, so that no digits are lost to a distant origin.
    data = (image.flat[seen] - greys.mean() * rows.sum(axis=1)) / noise
    greys, gram = (greys - greys.mean()) / noise, rows.T @ rows
    own = np.outer(gram.diagonal() / 2, greys**2) - np.outer(rows.T @ data, greys)
    overlaps = sparse.triu(gram, 1).tocoo()
    potentials = [
        Potential(own, np.arange(image.size)[:, None]),
        Potential(np.outer(greys, greys), np.column_stack(overlaps.coords), weights=overlaps.data),
    ]
    (links, vertices), pair = dual_cliques(image.shape), 1 - 2 * np.eye(greys.size)
    if line_table is None:
        potentials.append(Potential(pair, links[:, :2], weights=coupling))
        return MarkovField.from_arrays(np.full(image.shape, greys.size), potentials)
    table = checks.floats("line_table", line_table)
    potentials += [
        Potential(pair[:, :, None] * (np.arange(len(table)) == 0), links, weights=coupling),
        Potential(table, vertices, weights=coupling),
    ]
    states = np.repeat([greys.size, len(table)], [image.size, len(links)])
    return MarkovField.from_arrays(states, potentials, names=node_names(image.shape))
