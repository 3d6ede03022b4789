import numpy as np
import pytest

import filters
import validation
from mrf.errors import InputError, UndeterminedError
from validation.comparing import runs
from validation.problems import cone_problem
from validation.transport import transport_problem


def test_a_comparison_reports_breakdowns_and_has_the_same_errors_by_either_reference():
    model, methods = (
        cone_problem("P2", 12, 5, rng=0)[1],
        [filters.SparseKL(6), filters.MaskedSeries(6, 8)],
    )
    dense, sparse = (
        validation.compare(model, methods, reference=kind) for kind in ("dense", "sparse")
    )
    assert dense.table["mean_error"][0] == pytest.approx(sparse.table["mean_error"][0], rel=1e-5)
    assert dense.table["mean_error"][1] == np.inf
    assert "diverges" in str(dense)
    assert len(dense.plot().lines) == 2


def test_a_chosen_method_meets_its_tolerance_on_fresh_data_or_none_is_chosen():
    methods = [filters.SparseKL(count) for count in (2, 8, 30)]
    model, fresh = (cone_problem("P3", 16, 5, rng=seed)[1] for seed in (0, 1))
    choice = validation.choose_method(model, 0.05, methods=methods)
    row = validation.compare(fresh, [choice.method]).table.rows[0]
    assert max(row["mean_error"], row["std_error"]) < 0.05
    assert "No method" in str(validation.choose_method(model, 1e-9, methods=methods))


def test_the_default_candidates_are_every_family_in_rising_order():
    model, fresh = (cone_problem("P3", 10, 4, rng=seed)[1] for seed in (0, 1))
    choice = validation.choose_method(model, 0.05)
    assert isinstance(choice, validation.Choice)
    rows = choice.evidence.rows
    last = {row["method"].split("(")[0]: row for row in rows}
    assert list(last) == ["SparseKL", "MaskedSeries", "BandSweep", "Information"]
    assert rows[0]["method"] == str(filters.SparseKL(4))
    assert rows[0]["outcome"].startswith("too wrong")
    met = [row for row in rows if row["outcome"] == "meets it"]
    assert all(row is last[row["method"].split("(")[0]] for row in met)
    assert {"SparseKL", "Information"} <= {row["method"].split("(")[0] for row in met}
    assert str(choice.method) == min(met, key=lambda row: row["seconds_per_frame"])["method"]
    found, exact = filters.run(fresh, choice.method), validation.exact(fresh).filtered
    assert np.nanmax(abs(found.std / exact.std - 1)) < 0.05
    assert np.nanmean(((found.mean - exact.mean) / exact.std) ** 2) < 0.05**2


def test_only_the_exact_filter_meets_a_tolerance_near_rounding():
    choice = validation.choose_method(cone_problem("P2", 12, 2, rng=0)[1], 1e-8, trials=1)
    assert isinstance(choice.method, filters.Information)


SMALL = cone_problem("P1", 4, 2, rng=0)[1]
UNSEEN = filters.Model(filters.no_prior((2,)), filters.Dynamics(np.eye(2), 1.0), [None, None])
KL = [filters.SparseKL()]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: validation.compare(SMALL, []), "methods is empty"),
        (lambda: validation.compare(SMALL, "SparseKL"), "a method is an object"),
        (lambda: validation.compare(SMALL.initial, KL), "must be a filters.Model"),
        (lambda: validation.compare(SMALL, KL, since=2), "since is 2, but 2 frames"),
        (lambda: validation.compare(SMALL, KL, truth=np.zeros((2, 5))), "not 2 frame"),
        (lambda: validation.choose_method([], 0.1), "at least one model"),
        (lambda: validation.choose_method(SMALL, 0.1, methods=[]), "and one method"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_model_that_determines_nothing_has_no_errors_to_measure():
    with pytest.raises(UndeterminedError, match="determine no state"):
        validation.compare(UNSEEN, KL)


@pytest.mark.parametrize(("variance", "slack"), [(0.1, 0.01), (1e-6, 0.3)])
def test_beyond_the_dense_filter_the_reference_is_refined(variance, slack, monkeypatch):
    model, methods = (
        transport_problem("waves", (6, 6), 6, variance, 5, rng=0)[1],
        [filters.SparseKL(2)],
    )
    dense = validation.compare(model, methods).frames
    monkeypatch.setattr(runs, "DENSE_STATES", 10)
    monkeypatch.setattr(runs, "_REFINING", filters.SparseKL(30 if slack < 0.1 else 6))
    found = validation.compare(model, methods)
    judged = found.frames["frame"].astype(int)
    assert "refined" in found.reference
    assert judged.tolist() == [0, 1, 3, 5]
    assert found.frames["mean_error"] == pytest.approx(dense["mean_error"][judged], 0.1, 0.002)
    assert 1 + found.frames["std_error"] == pytest.approx(1 + dense["std_error"][judged], slack)
