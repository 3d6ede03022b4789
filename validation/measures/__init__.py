"""Error measures, each called as `measure(approximate, exact)`.

The arguments are those of `validation.errors_between`. The result is a number, or for tracks an
array with one for each frame.
"""

from validation.measures.distances import (
    bhattacharyya_distance,
    coverage,
    divergence_bound,
    estimate_error,
    kl_divergence,
    marginal_error,
    matrix_error,
    mean_error,
    std_error,
    symmetric_divergence,
    wasserstein_distance,
)

__all__ = [
    "bhattacharyya_distance",
    "coverage",
    "divergence_bound",
    "estimate_error",
    "kl_divergence",
    "marginal_error",
    "matrix_error",
    "mean_error",
    "std_error",
    "symmetric_divergence",
    "wasserstein_distance",
]
