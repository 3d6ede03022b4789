import numpy as np
import pytest
from scipy import ndimage

from mrf.errors import (
    InputError,
)
from mrf.lines import potts_restoration, vertex_table


@pytest.mark.parametrize("table", [None, vertex_table()])
def test_restoration_has_the_stated_energy(table):
    rng, levels, kernel = (
        np.random.default_rng(0),
        np.array([10.0, 12, 17]),
        np.array([[0.1, 0.6, 0.3]]),
    )
    seen = rng.normal(13, 2, (3, 4))
    seen[1, 1] = np.nan
    field = potts_restoration(seen, levels, 1.5, coupling=0.8, blur=kernel, line_table=table)
    gaps = []
    for state in rng.integers(field.states, size=(4, field.size)):
        image, on = levels[state[:12]].reshape(3, 4), np.pad(state[12:], (0, 29 - field.size))
        unequal = np.append(np.diff(image, axis=0), np.diff(image, axis=1)) != 0
        down, right = on[:8].reshape(2, 4), on[8:].reshape(3, 3)
        prior = (2 * unequal - 1) @ (1 - on) + vertex_table()[
            right[:-1], down[:, 1:], right[1:], down[:, :-1]
        ].sum()
        misfit = np.nansum((ndimage.convolve(image, kernel, mode="nearest") - seen) ** 2) / 4.5
        gaps.append(field.energy(state) - 0.8 * prior - misfit)
    assert np.ptp(gaps) < 1e-9


def test_wrong_input_is_named():
    with pytest.raises(InputError, match="two or more levels"):
        potts_restoration(np.eye(3), [1], 1)
    with pytest.raises(InputError, match="two odd sides"):
        potts_restoration(np.eye(3), [0, 1], 1, blur=[[0.5, 0.5]])
