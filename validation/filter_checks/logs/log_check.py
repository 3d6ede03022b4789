"""`check_log`: is this recorded run that of a well-tuned filter?"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import InputError
from validation.filter_checks.logs import innovation_tests
from validation.filter_checks.logs.error_tests import ErrorTests
from validation.filter_checks.logs.innovation_tests import Finding
from validation.filter_checks.logs.log_report import LogReport
from validation.filter_checks.logs.patterns import suggestions
from validation.filter_checks.logs.records import Record, record, series
from validation.filter_checks.nonlinear.jacobians import wrapped
from validation.table import Table
from validation.verdict import probability

# How the false alarms are shared out. A bias is rarer than poor tuning, and plainer.
_SHARES = {"NEES": 4, "bias of errors": 1, "NIS": 4, "bias of innovations": 1, "whiteness": 4}
_FEW = 30  # independent frames, with which a variance must be wrong twofold to fail


def _errors(
    means: Any, covariances: Any, truth: Any, angles: Any, names: Any, notes: list[str]
) -> Record | str:
    estimates, known = series("means", means), series("truth", truth)
    if estimates.shape != known.shape:
        raise InputError(
            f"means and truth must have one shape, not {estimates.shape} and {known.shape}; "
            "put NaN where the truth is not known"
        )
    present = ~np.isnan(known)
    started = np.maximum.accumulate(~np.isnan(estimates).all(axis=1))
    whole = present[:, present.any(axis=0)].all(axis=1)
    for left_out, why in (
        (present.any(axis=1) & ~started, "before the first estimate"),
        (present.any(axis=1) & ~whole, "with only part of the truth"),
    ):
        notes += [f"{left_out.sum():,} frames {why} were left out."] * bool(left_out.any())
    with np.errstate(invalid="ignore"):
        errors = wrapped(estimates - known, checks.indices("angles", angles, known.shape[1]))
    return record("error", errors, present & (started & whole)[:, None], covariances, names)


def _gaps(measured: Any) -> list[str]:
    """A filter that has broken down logs NaN too, so say what was taken for a gap."""
    if measured.all() or not measured.any():
        return []
    frames = np.flatnonzero(measured)
    last = len(measured) - 1 - frames[-1]
    ending = f" So were the last {last:,}: if they were measured, the filter broke down."
    said = f"{(~measured).sum():,} frames have no innovation, and were taken as not measured."
    return [said + ending * bool(last > 2 * np.diff(frames).max(initial=1))]


def _findings(
    errors: Record | None, innovations: Record | None, notes: list[str]
) -> dict[str, Finding]:
    found: dict[str, Finding] = {}
    if errors is not None:
        tests = ErrorTests(errors)
        found |= {"NEES": tests.size_test(), "bias of errors": tests.bias_test()}
        notes.append(
            f"The errors at {tests.frames:,} frames are worth about {tests.worth:,.0f} independent "
            f"ones{', so only a gross fault can show in them' * (tests.worth < _FEW)}."
        )
    if innovations is not None:
        if innovations.has_scale:
            found["NIS"] = innovation_tests.size_test(innovations)
        else:
            notes.append(
                "With no covariances there is no NIS, and the variance is taken as steady."
            )
        found["bias of innovations"] = innovation_tests.bias_test(innovations)
        if whiteness := innovation_tests.whiteness_tests(innovations):
            found["whiteness"], found["slow"] = whiteness
    for one, what in ((errors, "states"), (innovations, "innovations")):
        if one is not None and one.has_scale and one.whitened is None:
            notes.append(
                f"The {what} were tested only one by one, as their correlations are absent, or "
                "too near one for the digits."
            )
    return found


def check_log(
    *,
    means: ArrayLike | None = None,
    covariances: ArrayLike | None = None,
    truth: ArrayLike | None = None,
    innovations: ArrayLike | None = None,
    innovation_covariances: ArrayLike | None = None,
    angles: ArrayLike | None = None,
    false_alarm: float = 0.01,
    state_names: Sequence[str] | None = None,
    innovation_names: Sequence[str] | None = None,
) -> LogReport:
    """Test one recorded run of any filter: are its error bars honest, and has it used its data?

    Give the estimates with the truth, or the innovations, or both. The errors are tested for
    their size (NEES) and bias, with an allowance for their correlation in time that is estimated
    from the run. The innovations are tested for their size (NIS), bias and whiteness; those tests
    are exact for a linear Gaussian model. A NaN estimate, or a covariance that is none, fails.

    Parameters
    ----------
    means, truth : (T, n) arrays
        NaN in `truth` marks a frame or a state of which it is not known.
    covariances : (T, n, n) array
        Or one matrix for all frames, or the variances (T, n).
    innovations : (T, m) array
        The data less their prediction, before each update; NaN where nothing was measured.
    innovation_covariances : (T, m, m) array, optional
        In the forms of `covariances`. Without it, only bias and whiteness are tested.
    angles : sequence of int, optional
        The states that are angles in radians, whose errors are wrapped.
    false_alarm : float
        The chance that a right filter fails, over all tests.
    state_names, innovation_names : sequences of str, optional
        For the report.

    Returns
    -------
    LogReport
        True if it passed. It says what a failure suggests, and `plot` draws the run.

    Raises
    ------
    InputError
        If the shapes do not fit, or there are under 20 frames.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(500, 2))
    >>> check_log(innovations=noise, innovation_covariances=np.eye(2)).passed
    True
    """
    false_alarm = probability("false_alarm", false_alarm)
    estimates = {"means": means, "covariances": covariances, "truth": truth}
    lacking = [name for name, value in estimates.items() if value is None]
    if innovations is None and (lacking or innovation_covariances is not None):
        lacks = "innovations" if len(lacking) in (0, 3) else " and ".join(lacking)
        raise InputError(f"give means, covariances and truth, or innovations; {lacks} not given")
    if lacking and truth is not None:
        raise InputError(f"the truth is of no use without {' and '.join(lacking)}")
    notes = ["With no truth, the estimates were not tested."] * (0 < len(lacking) < 3)
    records: list[Record | str | None] = [None, None]
    if not lacking:
        records[0] = _errors(means, covariances, truth, angles, state_names, notes)
    if innovations is not None:
        values = series("innovations", innovations)
        present = ~np.isnan(values)
        notes += _gaps(present.any(axis=1))
        records[1] = record("innovation", values, present, innovation_covariances, innovation_names)
    errors, news = (one if isinstance(one, Record) else None for one in records)
    found = _findings(errors, news, notes)
    total = sum(share for name, share in _SHARES.items() if name in found)
    rows: list[dict[str, Any]] = [
        {"test": "numbers", "passed": False, "p": 0.0, "value": np.nan, "where": fault}
        for fault in records
        if isinstance(fault, str)
    ]
    for name, one in found.items():
        if name in _SHARES:
            passed = one.p >= false_alarm * _SHARES[name] / total
            rows.append(
                {"test": name, "passed": passed, "p": one.p, "value": one.value, "where": one.where}
            )
    failed = {row["test"] for row in rows if not row["passed"]}
    diagnosis = suggestions(found, failed, errors, news) if failed else []
    method, table = "tests of a recorded run", Table.from_rows(rows)
    return LogReport(
        not failed, method, false_alarm, table, tuple(notes), tuple(diagnosis), errors, news
    )
