"""What the filter under test can take, and what it returns."""

from dataclasses import dataclass
from typing import Any, Literal

from mrf import checks
from mrf.errors import InputError
from validation.filter_checks.fixed_model import FixedModel
from validation.filter_checks.nonlinear.rules import Rule, rules_of


@dataclass(frozen=True)
class FilterOptions:
    """The arguments of `check_filter` that shape its problems and their answers."""

    smoother: bool = False
    likelihood: bool = False
    missing: bool | Literal["frames"] = False
    offsets: bool = False
    singular_noise: bool = False
    diffuse: bool = False
    constant: bool = False
    diagonal_noise: bool = False
    states: int | None = None
    measurements: int | None = None
    angles: bool = False
    tolerance: float = 0.0
    rules: tuple[Rule, ...] = ()  # none for a linear filter; answers follow the first
    fixed: FixedModel | None = None

    def __post_init__(self) -> None:
        if self.missing not in (True, False, "frames"):
            raise InputError(f"missing must be True, False or 'frames', not {self.missing!r}")
        for name in ("states", "measurements"):
            if getattr(self, name) is not None:
                checks.count(name, getattr(self, name))

    @classmethod
    def of(
        cls,
        *,
        nonlinear: str | None = None,
        iterations: int | None = None,
        sigma_points: Any = None,
        fixed: Any = None,
        tolerance: float | None = None,
        **given: Any,
    ) -> "FilterOptions":
        """The options for the arguments of `check_filter`, once they are found to fit together."""
        angles = given.get("angles", False)
        if not isinstance(angles, bool):
            raise InputError("angles must be True or False; those of your own h go in fixed")
        if angles and nonlinear is None:
            raise InputError("angles goes only with a nonlinear filter")
        if given.get("diffuse") and nonlinear is not None:
            raise InputError("a nonlinear filter cannot start from a diffuse prior")
        if tolerance is not None and checks.positive("tolerance", tolerance) > 0.01:
            raise InputError(f"tolerance must be at most 0.01, not {tolerance!r}")
        plain, model = cls(**given), None
        if fixed is not None:
            model = FixedModel(fixed, plain.states, plain.measurements, nonlinear is not None)
            model.refuse_conflicts(angles, plain.diffuse, plain.singular_noise)
            given |= {"states": model.states, "measurements": model.measurements}
            angles = angles or model.has_angles
        rules = rules_of(nonlinear, iterations, sigma_points, angles)
        if model is not None and model.functions and not rules[0].stated:
            raise InputError(
                "sigma points are exact only on generated functions; give sigma_points=(alpha, "
                "beta, kappa) to check an unscented filter on your own"
            )
        return cls(**given, tolerance=float(tolerance or 0), rules=rules, fixed=model)
