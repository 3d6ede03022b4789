"""The optical flow at the end of a sequence of frames."""

from collections import deque
from collections.abc import Iterable
from typing import Any

from filters.flow import Flow, stream
from mrf.runtime.progress import progress


def flow(frames: Iterable[Any], *, smoothness: float = 1.0) -> Flow:
    """The motion between the last two frames, filtered over all of them.

    The model is that of section 4.2.4 of Chin, Karl and Willsky (1995): brightness moves with the
    flow, which is a membrane that changes slowly. For real footage the constraints are robust and
    include the gradient, and are solved by warping on a pyramid. The evidence of earlier frames is
    carried along the flow, and forgotten where the motion changes. `filters.flow.stream` yields
    the flow of every pair.

    Parameters
    ----------
    frames : images of one shape, (rows, columns) or (rows, columns, channels)
        In any units. NaN marks a pixel that was not seen. An iterator is read one at a time.
    smoothness : float
        A factor on the membrane's weight.

    Returns
    -------
    Flow
        `mean` and `std` of (u, v) in pixels, u to the right and v down.

    Raises
    ------
    InputError
        For fewer than two frames, or frames that differ in shape.
    """
    last: deque[Flow] = deque(maxlen=1)
    with progress("Following the motion") as advance:
        for found in stream(frames, smoothness=smoothness):
            last.append(found)
            advance(1)
    return last[0]
