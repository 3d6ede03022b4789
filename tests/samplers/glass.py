import numpy as np

import mrf


def spin_glass(side, strength=3):
    rng = np.random.default_rng(0)
    return mrf.ising(
        (side, side),
        rng.uniform(-strength, strength, 2 * side * (side - 1)),
        rng.uniform(-0.5, 0.5, side**2),
    )
