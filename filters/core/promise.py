"""What an approximate filter promises, and what it says when it cannot."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from mrf.errors import ConvergenceWarning

#: The diagnostics by which a method reports its own error.
MEAN_ERROR, STD_ERROR = "estimated_mean_error", "estimated_std_error"
#: Without a warning, neither the means' rms error in stds nor any std's relative error is larger.
PROMISE = 0.25


def worst(diagnostics: Mapping[str, Any], *names: str) -> float:
    """The largest estimated error, over any number of frames; 0 if there is none."""
    found = [np.ravel(diagnostics.get(name, 0.0)) for name in names or (MEAN_ERROR, STD_ERROR)]
    return float(np.fmax.reduce(np.concatenate([[0.0], *found])))


def warn_if_doubtful(
    diagnostics: Mapping[str, Any], method: object, stacklevel: int, first_frame: int = 0
) -> bool:
    """Warn if the promise may be broken in some frame, and say whether it may."""
    if worst(diagnostics) <= PROMISE:
        return False
    means, stds = (np.ravel(diagnostics.get(name, 0.0)) for name in (MEAN_ERROR, STD_ERROR))
    frame = first_frame + int(np.argmax(np.fmax(means, stds) > PROMISE))
    mean, std = worst(diagnostics, MEAN_ERROR), worst(diagnostics, STD_ERROR)
    advice = "more neighbours" if hasattr(method, "neighbours") else "filters.SparseKL()"
    advice, sizes = f"Use {advice} or filters.Information()", []
    if mean > PROMISE:
        sizes.append(f"its means may be off by {mean:.2g} standard deviations (rms)")
    if std > PROMISE:
        size = f"{std:.0%}" if std < 1 else "a factor of two or more"
        sizes.append(f"an error bar may be off by {size}")
    if hasattr(method, "neighbours"):
        advice += "; or get exact means by smooth(tolerance=)" * (mean > PROMISE)
        advice += "; or get honest error bars by draws=" * (std > PROMISE)
    warnings.warn(
        f"{method} is doubtful from frame {frame}: by its own check, "
        f"{', and '.join(sizes)}. {advice}",
        ConvergenceWarning,
        stacklevel=stacklevel + 1,
    )
    return True
