"""Error measures between any two fields, tracks or chains."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

import mrf
from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats
from validation.measures.discrepancy import Discrepancy
from validation.measures.laws import paired
from validation.oracles.dispatch import exact as solve_exactly
from validation.oracles.gaussian import require_dense_room
from validation.oracles.least_squares import dense
from validation.oracles.mixed import ExactMixed
from validation.table import Table
from validation.verdict import probability

POINTWISE = ("mean_error", "std_error", "estimate_error")
JOINT = (
    "matrix_error",
    "kl_divergence",
    "symmetric_divergence",
    "divergence_bound",
    "bhattacharyya_distance",
    "wasserstein_distance",
)
JOINT_NODES = 1024  # the joint measures cost n^3, so beyond 32 x 32 they must be asked for


def _each(name: str, approximate: Any, exact: Any) -> Any:
    pairs, is_track = paired(approximate, exact)
    values = [Discrepancy(*pair).measure(name) for pair in pairs]
    return np.array(values) if is_track else values[0]


def mean_error(approximate: Any, exact: Any) -> Any:
    """The root mean square over nodes of (m_a - m) / s: the mean's error in exact deviations.

    Parameters
    ----------
    approximate, exact : fields, chains, tracks, exact answers or pairs of arrays
        As in `errors_between`.

    Returns
    -------
    float, or an array with one for each frame

    Raises
    ------
    InputError
        If the two differ in shape.
    """
    return _each("mean_error", approximate, exact)


def std_error(approximate: Any, exact: Any) -> Any:
    """The largest |s_a / s - 1| over nodes: the worst relative error of an error bar.

    Parameters
    ----------
    approximate, exact : fields, chains, tracks, exact answers or pairs of arrays
        As in `errors_between`.

    Returns
    -------
    float, or an array with one for each frame

    Raises
    ------
    InputError
        If the two differ in shape.
    """
    return _each("std_error", approximate, exact)


def estimate_error(approximate: Any, exact: Any) -> Any:
    """|m_a - m| / |m|, as in eq. 26 of the square-root paper; plain arrays of means will do.

    It depends on the origin: adding a constant to the field makes it smaller.

    Parameters
    ----------
    approximate, exact : fields, chains, tracks, exact answers or pairs of arrays
        As in `errors_between`.

    Returns
    -------
    float, or an array with one for each frame

    Raises
    ------
    InputError
        If the two differ in shape.
    """
    if not (isinstance(approximate, np.ndarray) and isinstance(exact, np.ndarray)):
        return _each("estimate_error", approximate, exact)
    if approximate.shape != exact.shape:
        raise InputError(f"shape {approximate.shape} cannot be held against shape {exact.shape}")
    known = ~np.isnan(exact)
    return float(np.linalg.norm((approximate - exact)[known]) / np.linalg.norm(exact[known]))


def _matrix(subject: Any) -> Floats | None:
    matrix = subject.precision if isinstance(subject, mrf.GaussianField) else subject
    if not (isinstance(matrix, np.ndarray) or sparse.issparse(matrix)):
        return None
    require_dense_room(max(matrix.shape), "compare a smaller piece")
    return dense(matrix)


def matrix_error(approximate: Any, exact: Any) -> Any:
    """|L_a - L| / |L| in the 2-norm, for precisions L (Chin, Karl and Willsky, section 4.5).

    Two matrices will do, and fields may be improper. It is NaN for a singular covariance.

    Parameters
    ----------
    approximate, exact : fields, chains, tracks, exact answers or pairs of arrays
        As in `errors_between`.

    Returns
    -------
    float, or an array with one for each frame

    Raises
    ------
    InputError
        If the two differ in shape.
    """
    ours, theirs = _matrix(approximate), _matrix(exact)
    if ours is None or theirs is None:
        return _each("matrix_error", approximate, exact)
    if ours.shape != theirs.shape or ours.ndim != 2:
        raise InputError(f"two matrices of one shape are needed, not {ours.shape}, {theirs.shape}")
    return float(np.linalg.norm(ours - theirs, 2) / np.linalg.norm(theirs, 2))


def kl_divergence(approximate: Any, exact: Any) -> Any:
    """KL(exact || approximate) = (tr(L_a P) - n - log det(L_a P) + d' L_a d) / 2, in nats.

    P is a covariance, L its inverse and d the difference of the means. Like the other
    divergences, it is inf if one law varies along a direction that the other holds fixed.

    Parameters
    ----------
    approximate, exact : fields, chains, tracks, exact answers or pairs of arrays
        As in `errors_between`.

    Returns
    -------
    float, or an array with one for each frame

    Raises
    ------
    InputError
        If the two differ in shape.
    """
    return _each("kl_divergence", approximate, exact)


def symmetric_divergence(approximate: Any, exact: Any) -> Any:
    """The sum of the KL divergences in both directions, means included.

    Parameters
    ----------
    approximate, exact : fields, chains, tracks, exact answers or pairs of arrays
        As in `errors_between`.

    Returns
    -------
    float, or an array with one for each frame

    Raises
    ------
    InputError
        If the two differ in shape.
    """
    return _each("symmetric_divergence", approximate, exact)


def divergence_bound(approximate: Any, exact: Any) -> Any:
    """(tr L^-1/2 tr L_a^-1/2 |L - L_a|_F)^2 / 2, eq. 25 of Chin, Karl and Willsky.

    It bounds the symmetric divergence of two laws with equal means, and is usually very loose.

    Parameters
    ----------
    approximate, exact : fields, chains, tracks, exact answers or pairs of arrays
        As in `errors_between`.

    Returns
    -------
    float, or an array with one for each frame

    Raises
    ------
    InputError
        If the two differ in shape.
    """
    return _each("divergence_bound", approximate, exact)


def bhattacharyya_distance(approximate: Any, exact: Any) -> Any:
    """d' M^-1 d / 8 + log(det M / sqrt(det P det P_a)) / 2, with M = (P + P_a) / 2.

    Parameters
    ----------
    approximate, exact : fields, chains, tracks, exact answers or pairs of arrays
        As in `errors_between`.

    Returns
    -------
    float, or an array with one for each frame

    Raises
    ------
    InputError
        If the two differ in shape.
    """
    return _each("bhattacharyya_distance", approximate, exact)


def wasserstein_distance(approximate: Any, exact: Any) -> Any:
    """The root of |d|^2 + tr(P + P_a - 2 (P^1/2 P_a P^1/2)^1/2), in the field's units.

    Parameters
    ----------
    approximate, exact : fields, chains, tracks, exact answers or pairs of arrays
        As in `errors_between`.

    Returns
    -------
    float, or an array with one for each frame

    Raises
    ------
    InputError
        If the two differ in shape.
    """
    return _each("wasserstein_distance", approximate, exact)


def frames_of_truth(truth: ArrayLike | None, frames: int, size: int) -> list[Floats | None]:
    """The flat truth of each frame."""
    if truth is None:
        return [None] * frames
    values = checks.floats("truth", truth, missing=True)
    if values.size != frames * size:
        raise InputError(f"truth of shape {values.shape} is not {frames} frame(s) of {size} nodes")
    return list(values.reshape(frames, size))


def coverage(approximate: Any, exact: Any, level: float = 0.95) -> Any:
    """The share of nodes whose central interval at `level` holds the truth.

    `exact` is the truth as an array, or else the exact law, over which the share is averaged.

    Parameters
    ----------
    approximate, exact : fields, chains, tracks, exact answers or pairs of arrays
        As in `errors_between`.
    level : float

    Returns
    -------
    float, or an array with one for each frame

    Raises
    ------
    InputError
        If the two differ in shape.
    """
    level = probability("level", level)
    truth = exact if isinstance(exact, np.ndarray | list) else None
    pairs, is_track = paired(approximate, exact if truth is None else approximate)
    truths = frames_of_truth(truth, len(pairs), pairs[0][0].mean.size)
    discrepancies = zip((Discrepancy(*pair) for pair in pairs), truths, strict=True)
    values = [
        discrepancy.coverage(true, level) if discrepancy.varies.any() else np.nan
        for discrepancy, true in discrepancies
    ]
    return np.array(values) if is_track else values[0]


def _marginals(subject: Any) -> list[Floats]:
    if isinstance(subject, mrf.MarkovField):
        subject = solve_exactly(subject)
    marginals = getattr(subject, "marginals", subject)
    if not np.iterable(marginals):
        raise InputError(f"a {type(subject).__name__} has no marginals")
    return [checks.floats("a marginal", marginal) for marginal in marginals]


def marginal_error(approximate: Any, exact: Any) -> float:
    """The mean over the discrete nodes of sum |p_a - p| / 2, the total variation.

    Each argument is a field, a chain, an exact answer or a list of marginals.

    Parameters
    ----------
    approximate, exact

    Returns
    -------
    float
        From 0 to 1.

    Raises
    ------
    InputError
        If the two differ in their nodes or states, or no node is discrete.
    """
    ours, theirs = _marginals(approximate), _marginals(exact)
    if [p.shape for p in ours] != [p.shape for p in theirs]:
        raise InputError("the two sets of marginals differ in their nodes or states")
    distances = [abs(p - q).sum() / 2 for p, q in zip(ours, theirs, strict=True) if p.size]
    if not distances:
        raise InputError("no node is discrete; for real ones use mean_error and std_error")
    return float(np.mean(distances))


def error_row(
    discrepancy: Discrepancy, names: tuple[str, ...], truth: Floats | None
) -> dict[str, float]:
    """The named measures, with coverage after the pointwise ones."""
    row = {name: discrepancy.measure(name) for name in POINTWISE}
    row["coverage"] = discrepancy.coverage(truth) if np.isfinite(row["mean_error"]) else np.nan
    return row | {name: discrepancy.measure(name) for name in names}


def _mixed_row(approximate: Any, exact: ExactMixed, truth: ArrayLike | None) -> dict[str, float]:
    if isinstance(approximate, mrf.MarkovField):
        approximate = solve_exactly(approximate)
    if isinstance(approximate, list):  # marginals say nothing of the real nodes
        return {"marginal_error": marginal_error(approximate, exact)}
    row = {}
    if any(marginal.size for marginal in exact.marginals):
        row["marginal_error"] = marginal_error(approximate, exact)
    discrepancy = Discrepancy(*paired(approximate, exact)[0][0])
    return row | error_row(discrepancy, (), frames_of_truth(truth, 1, exact.mean.size)[0])


def errors_between(approximate: Any, exact: Any, *, truth: ArrayLike | None = None) -> Table:
    """Every error measure, in one row, or for tracks in a row a frame.

    Parameters
    ----------
    approximate, exact
        Each a `GaussianField`, a `Chain`, a `Track`, an answer of `validation.exact` (for a
        model, its `.filtered` or `.smoothed`), or a pair (mean, std or covariance), flat or
        in a track's own shapes. Discrete subjects have the one measure `marginal_error`.
        The exact answer of a mixed field has the pointwise measures of its real nodes too.
    truth : array, optional
        Coverage is then counted on it, instead of averaged over the exact law.

    Returns
    -------
    Table
        A column for each function of `validation.measures`. Those that need covariances are
        left out if there are none, or over 1,024 nodes. Only nodes that `exact` determines
        count; a measure is NaN if there are none, and inf if `approximate` lacks one.

    Raises
    ------
    InputError
        If the two differ in shape.
    """
    if isinstance(exact, ExactMixed):
        return Table.from_rows([_mixed_row(approximate, exact, truth)])
    if getattr(exact, "is_discrete", False) or hasattr(exact, "log_partition"):
        return Table.from_rows([{"marginal_error": marginal_error(approximate, exact)}])
    pairs, is_track = paired(approximate, exact)
    size = pairs[0][0].mean.size
    joint = size <= JOINT_NODES and all(law.find_covariance for law in pairs[0])
    truths = frames_of_truth(truth, len(pairs), size)
    return Table.from_rows(
        ({"frame": t} if is_track else {}) | error_row(Discrepancy(*pair), JOINT * joint, truths[t])
        for t, pair in enumerate(pairs)
    )
