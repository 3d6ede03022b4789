"""What an approximate filter promises, and what it says when it cannot."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mrf.errors import ConvergenceWarning
from mrf.typing import Floats

#: The diagnostics by which a method reports its own error.
MEAN_ERROR, STD_ERROR = "estimated_mean_error", "estimated_std_error"
#: Without a warning, neither the means' rms error in stds nor any std's relative error is larger.
PROMISE = 0.25

#: The signs of trouble in linearised and ensemble filters, whose error cannot be estimated.
REMAINDER, SURPRISE, COLLAPSE = "linearisation_error", "innovation_ratio", "error_over_spread"
_SIGNS = {  # the limits were set on the register's cases
    SURPRISE: (
        2.0,
        "its innovations are {:.2g} times the size that it expects, so it has diverged or the "
        "model's noise is too small. An Ensemble may need more members or a radius",
    ),
    REMAINDER: (
        0.5,
        "linearising leaves out {:.2g} standard deviations, so means and error bars may be far "
        "off. Give iterations= or a closer prior, take shorter steps, or use filters.Ensemble()",
    ),
    COLLAPSE: (
        2.0,
        "by errors simulated through its own gains, its error bars are {:.2g} times too narrow. "
        "Give more members, or a smaller radius",
    ),
}
_SPIN_UP = 0.2  # of the frames: a sound ensemble is too sure at first, and now and then
_MEMORY = 0.9  # a frame: the last ten or so count
_OUTLIER = 25  # a squared innovation counts no more than this
_UNSEEN = 5  # innovations of zero to begin with, so that a few cannot raise an alarm


class Surprise(NamedTuple):
    """The recent innovations' squares, in their own variances, and their number."""

    squares: float = 0.0
    values: float = 0.0

    def after(self, innovations: Floats, variances: Floats) -> "Surprise":
        counted = np.isfinite(innovations) & (variances > 0)
        squares = np.minimum(innovations[counted] ** 2 / variances[counted], _OUTLIER)
        return Surprise(
            _MEMORY * self.squares + float(squares.sum()), _MEMORY * self.values + squares.size
        )

    @property
    def ratio(self) -> float:
        """Their rms, which is up to 1 for a right filter."""
        return float(np.sqrt(self.squares / (self.values + _UNSEEN)))


def worst(diagnostics: Mapping[str, Any], *names: str) -> float:
    """The largest estimated error, over any number of frames; 0 if there is none."""
    found = [np.ravel(diagnostics.get(name, 0.0)) for name in names or (MEAN_ERROR, STD_ERROR)]
    return float(np.fmax.reduce(np.concatenate([[0.0], *found])))


def warn_of_signs(diagnostics: Mapping[str, Any], method: object, level: int, first: int) -> bool:
    """Warn if a linearised or an ensemble filter shows signs of failing, and say whether."""
    for name, (limit, text) in _SIGNS.items():
        if name in diagnostics and (size := worst(diagnostics, name)) > limit:
            frames = first + np.flatnonzero(np.ravel(diagnostics[name]) > limit)
            count = np.size(diagnostics[name])
            if (
                name == COLLAPSE
                and frames.size <= _SPIN_UP * count
                and frames[-1] < first + count - 1
            ):
                continue
            when = f"at frame {frames[0]}" + f" and {frames.size - 1:,} more" * (frames.size > 1)
            message = f"{method} is doubtful {when}: {text.format(size)}"
            warnings.warn(message, ConvergenceWarning, stacklevel=level + 1)
            return True
    return False


def warn_if_doubtful(
    diagnostics: Mapping[str, Any], method: object, stacklevel: int, first_frame: int = 0
) -> bool:
    """Warn if the promise may be broken in some frame, and say whether it may."""
    if worst(diagnostics) <= PROMISE:
        return warn_of_signs(diagnostics, method, stacklevel + 1, first_frame)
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
