"""What a reader gives of a file of several bands or frames."""

from dataclasses import dataclass

from gibbsfield.coordinates.clocks import NO_CLOCK, Clock
from gibbsfield.grid import Raster
from mrf.typing import Bools, Floats


@dataclass(frozen=True)
class Layers:
    """Some of a file's bands or frames, and what is known of all `count` of them."""

    raster: Raster
    count: int
    times: Floats | None = None
    clock: Clock = NO_CLOCK
    filled: Bools | None = None  # the cells that always hold a fill value
    has_gaps: bool = False  # whether any are stored as NaN
