"""Optical flow through a sequence of frames, holding one frame's state at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from filters.flow.history import History, carry
from filters.flow.preprocessing import channels_first, pictures
from filters.flow.refinement import PairFlow, coarse_to_fine, refine
from filters.flow.uncertainty import standard_deviation
from mrf import checks
from mrf.errors import InputError
from mrf.runtime.memory import require_memory
from mrf.typing import Floats

_BYTES_A_PIXEL, _BYTES_A_VALUE = 300, 200  # measured peaks: 400 a grey pixel, 600 a colour one


@dataclass(frozen=True, repr=False, eq=False)
class Flow:
    """The motion from one frame to the next, at the pixels of the earlier one.

    Attributes
    ----------
    mean : (rows, columns, 2) array
        (u, v) in pixels a frame, u to the right and v down. For `filters.warp`, take
        `displacement`.
    std : (rows, columns, 2) array
        Their standard deviations.
    frames : int
        How many frames have been seen.
    """

    mean: Floats
    std: Floats
    frames: int

    @property
    def displacement(self) -> Floats:
        """`mean` as (down, right): `filters.warp` of it moves the earlier frame onto the later.

        The warp reads it where a pixel arrives, not where it left, which is wrong by as much as
        the flow changes over its own length.
        """
        return self.mean[..., ::-1].copy()

    def __repr__(self) -> str:
        rows, columns, _ = self.mean.shape
        speed = np.linalg.norm(self.mean, axis=-1)
        return (
            f"Flow of {rows} x {columns} pixels from {self.frames} frames: median speed "
            f"{np.median(speed):.3g} px, largest {speed.max():.3g} px, "
            f"median standard deviation {np.median(self.std):.2g} px"
        )


def _checked(frames: Iterable[Any]) -> Iterator[Floats]:
    if not isinstance(frames, Iterable):
        raise InputError(f"frames must be a sequence of images, not {type(frames).__name__}")
    shapes = []
    for index, frame in enumerate(frames):
        values = channels_first(f"frame {index}", frame)
        shapes.append((*values.shape[1:], len(values)))
        if shapes[-1] != shapes[0]:
            raise InputError(
                f"frame {index} has (rows, columns, channels) {shapes[-1]}, "
                f"but frame 0 has {shapes[0]}"
            )
        needed = _BYTES_A_PIXEL * values[0].size + _BYTES_A_VALUE * values.size
        require_memory(needed, f"the flow of frames of shape {shapes[0]}", "shrink or crop them")
        yield values
    if len(shapes) < 2:
        raise InputError(f"optical flow needs at least two frames, not {len(shapes)}")


def stream(frames: Iterable[Any], *, smoothness: float = 1.0) -> Iterator[Flow]:
    """Yield the flow of each pair of successive frames, filtered over the frames so far.

    Parameters
    ----------
    frames : iterable of images
    smoothness : float

    Yields
    ------
    Flow

    Raises
    ------
    InputError
        For fewer than two frames, or frames that differ in shape.
    """
    smoothness = checks.positive("smoothness", smoothness)
    sequence = _checked(frames)
    earlier = next(sequence)
    history: History | None = None
    estimate: PairFlow | None = None
    latest = earlier
    for seen, later in enumerate(sequence, start=2):
        if estimate is not None:
            history = carry(estimate, history, earlier, latest)
            earlier = history.frame
        pair = pictures(earlier, later)
        # From nothing every time, so that a wrong flow or a cut is not handed on.
        estimate = coarse_to_fine(*pair, smoothness)
        if history is not None:
            start, past = history.predict(estimate.flow)
            estimate = refine(*pair, start, smoothness, past)
        latest = later
        mean = np.stack(list(estimate.flow), axis=-1, dtype=np.float64)
        yield Flow(mean, np.stack(list(standard_deviation(estimate)), axis=-1), seen)
