"""The result of filtering or smoothing."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from filters.core.method import Method
from filters.core.promise import worst
from filters.models.model import Model
from mrf.errors import GibbsfieldWarning
from mrf.gaussian.field import GaussianField
from mrf.typing import Bools, Floats


class Combinations(NamedTuple):
    """The estimates of linear combinations of the states, as (frames, combinations) arrays."""

    mean: Floats
    std: Floats


@dataclass(eq=False, repr=False)
class Track:
    """The estimates of every frame.

    Attributes
    ----------
    mean, std : (frames, *shape) arrays
        NaN outside the mask, and where `undetermined`.
    undetermined : (frames, *shape) bool array
        The states that neither the prior nor the data have fixed.
    final : GaussianField
        The belief about the last frame.
    covariance : (frames, n, n) array, or None unless it was asked for
    diagnostics : dict of arrays
        What an approximate method measured about itself, by frame; NaN where it does not apply.
        The sparse ones give their `estimated_mean_error` and `estimated_std_error`.
    method
    smoothed : bool
    combinations : pair of `mean` and `std`, or None unless they were asked for
    standard_error : array like `std`, or None
        That of each std, if they were simulated.
    model : Model
    """

    mean: Floats
    std: Floats
    undetermined: Bools
    final: GaussianField
    covariance: Floats | None
    diagnostics: Mapping[str, Floats]
    method: Method
    smoothed: bool
    _likelihood: float | Callable[[], float]
    combinations: Combinations | None = None
    standard_error: Floats | None = None
    model: Model | None = None

    def _by_innovation(self, part: str, axes: int) -> Floats:
        found: list[Floats] = [np.zeros((0,) * axes)] * len(self.mean)
        if self.model is not None and any(self.model.observations):
            from filters.core.driver import steps

            with warnings.catch_warnings():
                warnings.simplefilter("ignore", GibbsfieldWarning)  # the run itself gave them
                found = [
                    getattr(state.innovation, part) for state in steps(self.model, self.method)
                ]
        most = max(map(len, found))
        return np.array([np.pad(x, (0, most - len(x)), constant_values=np.nan) for x in found])

    @cached_property
    def innovations(self) -> Floats:
        """Each observation less its prediction from the earlier frames, as (frames, m).

        It is NaN where an entry is missing or had no prediction, and pads shorter observations.
        The filter runs again when this, or one of the next two, is first read.
        """
        return self._by_innovation("value", 1)

    @cached_property
    def innovation_std(self) -> Floats:
        """The standard deviation that the filter expects of each of the `innovations`."""
        return self._by_innovation("std", 1)

    @cached_property
    def innovation_covariances(self) -> Floats:
        """Their covariances, as (frames, m, m), for `validation.check_log`."""
        return self._by_innovation("covariance", 2)

    @property
    def log_likelihood(self) -> float:
        """See `filters.log_likelihood`.

        Where it would cost a sparse method a second factorisation at each frame, it is left
        until it is first read, and the filter then runs again.
        """
        if callable(self._likelihood):
            self._likelihood = self._likelihood()
        return self._likelihood

    def __repr__(self) -> str:
        frames, *shape = self.mean.shape
        done = "smoothed" if self.smoothed else "filtered"
        parts = [f"{frames:,} frames of shape {tuple(shape)}", f"{done} by {self.method}"]
        if np.isfinite(self.std[-1]).any():
            parts.append(f"last median std {np.nanmedian(self.std[-1]):.3g}")
        if open_frames := np.count_nonzero(self.undetermined.reshape(frames, -1).any(axis=1)):
            parts.append(f"{open_frames:,} frames undetermined")
        if error := worst(self.diagnostics):
            parts.append(f"estimated error {error:.2g}")
        if not callable(self._likelihood):
            parts.append(f"log-likelihood {self._likelihood:.6g}")
        return f"Track({', '.join(parts)})"


def without_first(track: Track) -> Track:
    """A forecast's track, less the frame that it began from."""
    return replace(
        track,
        mean=track.mean[1:],
        std=track.std[1:],
        undetermined=track.undetermined[1:],
        diagnostics={name: values[1:] for name, values in track.diagnostics.items()},
    )
