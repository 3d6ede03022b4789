"""Hypothesis strategies for the dense problems of `check_filter`."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeVar

import hypothesis
from hypothesis import strategies as st

from validation.filter_checks.dense_problem import Problem
from validation.filter_checks.options import FilterOptions
from validation.filter_checks.recipes import CONTRACTING, MIXED, PATTERNS, Recipe, build

Option = TypeVar("Option")


@st.composite
def recipes(draw: st.DrawFn) -> Recipe:
    """Recipes of moderate size; the first of each list of choices is the plainest."""

    # Hypothesis mixes constants from whichever modules are loaded into the integers that it
    # draws. Booleans are spared, so building on them gives one result for one seed anywhere.
    def number(bits: int) -> int:
        return sum(draw(st.booleans()) << bit for bit in range(bits))

    def pick(choices: Sequence[Option]) -> Option:
        return choices[number((len(choices) - 1).bit_length()) % len(choices)]

    frames = pick((2, 3, 4, 5, 6, 8, 14, 25))
    unit = pick((0, -1, 2, -3, 5, -6, 8, -9))
    return Recipe(
        states=pick((1, 2, 3, 4, 5, 6, 9, 16)),
        measurements=pick((1, 2, 3, 4, 5, 6, 9, 16)),
        frames=frames,
        transition=MIXED if frames <= 8 else CONTRACTING,
        prior=pick((0, 0, 1, -1)),
        process=pick((0, -1)),
        noise=pick((0, 0, 1, -1)),
        unit=unit,
        measurement_unit=pick((unit, unit, 0, -unit)),
        outlier=pick((0.0, 5.0)),
        pattern=pick((PATTERNS[0],) * 5 + PATTERNS[1:]) if frames <= 8 else PATTERNS[0],
        seed=number(12),
    )


def filter_problems(
    *,
    missing: bool | Literal["frames"] = False,
    offsets: bool = False,
    singular_noise: bool = False,
    diffuse: bool = False,
    constant: bool = False,
    diagonal_noise: bool = False,
    states: int | None = None,
    measurements: int | None = None,
    fixed: Mapping[str, Any] | None = None,
    smoother: bool = False,
    likelihood: bool = False,
) -> st.SearchStrategy[Problem]:
    """Well-conditioned `Problem`s of up to 16 states, 16 measurements and 25 frames.

    Matrices are full, unsymmetric where they may be and mostly different at every step; means
    are not zero; units run from 1e-9 to 1e9.

    Parameters
    ----------
    missing, offsets, singular_noise, diffuse, constant, diagonal_noise, states, measurements
        As for `check_filter`.
    fixed, smoother, likelihood
        Likewise.

    Returns
    -------
    Hypothesis strategy of `Problem`
    """
    chosen = FilterOptions.of(
        missing=missing, offsets=offsets, singular_noise=singular_noise, diffuse=diffuse,
        constant=constant, diagonal_noise=diagonal_noise, states=states, measurements=measurements,
        fixed=fixed, smoother=smoother, likelihood=likelihood,
    )  # fmt: skip
    return recipes().map(lambda recipe: build(recipe, chosen))


def draw_recipes(count: int, seed: int) -> list[Recipe]:
    """Have Hypothesis generate recipes. They are run outside it, as a filter may keep state."""
    drawn: list[Recipe] = []

    @hypothesis.seed(seed)
    @hypothesis.settings(
        hypothesis.settings.get_profile("default"),
        max_examples=count,
        database=None,
        deadline=None,
        derandomize=False,
        phases=[hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
        verbosity=hypothesis.Verbosity.quiet,
    )
    @hypothesis.given(recipes())
    def collect(recipe: Recipe) -> None:
        drawn.append(recipe)

    collect()
    return drawn
