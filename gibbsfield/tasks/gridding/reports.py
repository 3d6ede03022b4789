"""What `interpolate` says of its fit."""

import warnings

import numpy as np

from gibbsfield.formats.tables.points import Points
from gibbsfield.grid import Grid
from mrf.errors import ConvergenceWarning, InputError, InputWarning
from mrf.fitting.checked_fit import Checked
from mrf.likelihoods.warping import Warp
from mrf.typing import Floats, Ints

_WIDE_LOG, _OVERFLOWING_LOG = 2.0, 10.0  # at 2 the mean is 7 times the median
_NAMED = 8  # outliers in a warning


def coefficients_of(
    checked: Checked, grid: Grid, names: list[str]
) -> dict[str, tuple[float, float]]:
    """Each covariate's value and standard error, and those of a plane's slopes on the map."""
    found, slopes = checked.posterior.coefficients, checked.posterior.slopes
    listed = [
        row for row in zip(found.names, found.mean, found.std, strict=True) if row[0] in names
    ]
    if slopes.names and not checked.model.spherical:
        a, b, _, d, e, _ = grid.affine
        turn = np.eye(len(slopes.names))
        turn[:2, :2] = np.linalg.inv([[b, e], [a, d]]) * grid.cell_size
        axes = (f"slope in {name}" for name in ("x", "y", *slopes.names[2:]))
        listed += zip(
            axes, turn @ slopes.mean, np.linalg.norm(turn @ slopes.root, axis=1), strict=True
        )
    return {str(name): (float(value), float(error)) for name, value, error in listed}


def summary_of(checked: Checked, coefficients: dict[str, tuple[float, float]], warp: Warp) -> str:
    lines = [f"Of the {warp.transform} of the values:"] * bool(warp.transform) + [
        str(checked.model)
    ]
    if coefficients:
        lines.append("Coefficients, with their standard errors")
        lines += [
            f"  {name:<10} {value:.5g} +- {error:.2g}"
            for name, (value, error) in coefficients.items()
        ]
    if checked.outliers.data.size:
        lines.append(f"Outliers played down: {checked.outliers.data.size:,}")
    return "\n".join(lines + [str(checked.check)] * bool(checked.check))


def check_spread(warp: Warp, std: Floats) -> None:
    """A lognormal's mean rests on its far tail."""
    if warp.transform != "log" or warp.high is not None or not (std > _WIDE_LOG).any():
        return
    message = f"the logarithm's standard deviation reaches {np.nanmax(std):.3g}"
    if np.nanmax(std) > _OVERFLOWING_LOG:
        raise InputError(f"{message}, which has no mean; a fixed noise is that of the logarithm")
    message += ", so the mean is far above all likely values; use the quantiles, or a maximum"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def warn_of_doubts(checked: Checked, source: object, rows: Ints, warp: Warp) -> None:
    """`rows` are the data's places among those that the user gave."""
    data, expected = checked.outliers
    if data.size and isinstance(source, Points):
        named = []
        for datum, right in zip(data[:_NAMED], warp.inverse(expected), strict=False):
            row = f"index {rows[datum]}" if source.lines is None else f"line {source.lines[datum]}"
            where = f"({source.x[datum]:.8g}, {source.y[datum]:.8g})"
            named.append(f"{row} at {where} has {source.values[datum]:.6g}, not about {right:.4g}")
        warnings.warn(
            f"{data.size:,} value(s) that their neighbours contradict are played down: "
            f"{'; '.join(named)}{'; ...' * (data.size > _NAMED)}. To trust them, pass "
            "--keep-outliers (robust=False)",
            InputWarning,
            stacklevel=3,
        )
    if (check := checked.check) and check.loses:
        warnings.warn(
            f"on data withheld as {check.gaps}, {check.baseline_name} does better than this model: "
            f"an RMSE of {check.baseline_rmse:.4g} against {check.rmse:.4g}. Free any parameter "
            "that you fixed, or try --transform, --faults or --find-edges",
            ConvergenceWarning,
            stacklevel=3,
        )
