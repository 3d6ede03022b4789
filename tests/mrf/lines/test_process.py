import numpy as np
import pytest

from mrf.errors import (
    InputError,
)
from mrf.lines import LineProcess, vertex_table


@pytest.mark.parametrize("oriented", [False, True])
def test_the_field_has_the_process_s_energy(oriented):
    rng = np.random.default_rng(0)
    process = LineProcess(
        rng.random((4, 5)), table=vertex_table(oriented=oriented), guide=rng.random((4, 5))
    )
    depth, cuts = (
        rng.random((4, 5)),
        tuple(rng.integers(len(process.table), size=s) for s in ((3, 5), (4, 4))),
    )
    assert process.field.energy(process.join(depth, cuts)) * process.temperature == pytest.approx(
        process.energy(depth, cuts)
    )


PROCESS = LineProcess(np.eye(2))


def test_no_line_forms_in_a_process_fitted_to_a_plane():
    process = LineProcess.fit(np.add.outer(range(8), range(9)))
    assert process.straight_cost > 15**2  # more than the whole relief could save
    assert "8 x 9, 72 data" in repr(process)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LineProcess([[1, 2]]), "at least 2 x 2"),
        (lambda: LineProcess(np.full((2, 2), np.nan)), "no datum"),
        (lambda: LineProcess(np.eye(2), table=np.eye(2)), "4 axes"),
        (lambda: LineProcess(np.eye(2), guide=np.eye(3)), "guide has"),
        (lambda: vertex_table(corner=-1), "corner"),
        (lambda: PROCESS.energy(np.eye(3), ([[0, 0]], [[0], [0]])), "depth has shape"),
        (lambda: PROCESS.given_lines(([[0], [0]], [[0, 0]])), "two arrays of shapes"),
        (lambda: PROCESS.given_lines(([[0, 2]], [[0], [0]])), "states 0 to 1"),
    ],
)
def test_wrong_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
