from functools import partial

import numpy as np
import pytest

import filters
import validation
from mrf.errors import InputError
from validation.problems import cone_problem

MODEL = cone_problem("P1", 4, 3, rng=0)[1]


def widened(model, form):
    track = filters.run(model, covariance=True)
    mean, std, covariance = track.mean, 2 * track.std, 4 * track.covariance
    roots = np.linalg.cholesky(covariance).mT * (31 / 2) ** 0.5
    members = (mean.reshape(3, 1, 16) + np.hstack([roots, -roots])).reshape(3, 32, 4, 4)
    return {
        "std": (mean, std),
        "flat": (mean.reshape(3, 16), std.reshape(3, 16)),
        "covariance": (mean, covariance),
        "variance": {"mean": mean, "variance": std**2},
        "ensemble": members,
        "members first": members.swapaxes(0, 1),
    }[form]


@pytest.mark.parametrize(
    "form", ["std", "flat", "covariance", "variance", "ensemble", "members first"]
)
def test_every_form_of_answer_is_read(form):
    (row,) = validation.compare(MODEL, [partial(widened, form=form)]).table.rows
    assert row["method"] == f"widened(form={form})"
    assert (row["mean_error"], row["std_error"]) == pytest.approx((0, 1), abs=1e-9)
    assert np.isnan(row["kl_divergence"]) == (form in ("std", "flat", "variance"))


def test_a_breakdown_or_a_wrong_shape_is_reported_and_lambdas_stay_apart():
    methods = [
        lambda m: np.linalg.inv([[0.0]]),
        lambda m: np.zeros((3, 16)),
        lambda m: filters.run(m),
    ]
    rows = validation.compare(MODEL, methods).table.rows
    assert "Singular" in rows[0]["failure"]
    assert "an ensemble must have shape" in rows[1]["failure"]
    assert rows[2]["mean_error"] < 1e-9


@pytest.mark.parametrize("form", ["std", "covariance"])
def test_errors_between_takes_a_track_s_own_shapes(form):
    right = validation.exact(MODEL).filtered
    assert validation.errors_between(widened(MODEL, form), right)["std_error"] == pytest.approx(
        [1] * 3
    )
    with pytest.raises(InputError, match="a pair must hold"):
        validation.errors_between((right.mean, right.std[0]), right)


def test_exact_takes_a_problem_with_a_diffuse_state():
    prior, eyes = np.diag([1.0, np.inf]), np.eye(2)[None]
    problem = validation.Problem([0, 0], prior, [], [], eyes, eyes, [[3, 5]], None, [[1, 1]])
    found = validation.exact(problem).filtered
    np.testing.assert_allclose([found.mean[0], found.std[0] ** 2], [[1, 4], [0.5, 1]])
