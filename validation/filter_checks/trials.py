"""The problems of one check, in order, each with its right answer."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from mrf.errors import InputError
from validation.filter_checks.cases import case_of, unless_it_breaks_down
from validation.filter_checks.dense_problem import cast
from validation.filter_checks.judge import Case
from validation.filter_checks.options import FilterOptions
from validation.filter_checks.recipes import Recipe, build, corners, nonlinear_corners

DECADES = {"float32": 6, "float64": 10}  # how far units may stray from one
LONG = 50  # frames; set by trial
_NONLINEAR_SIZE, _NONLINEAR_DECADES = 6, 5  # set by trial


@lru_cache(maxsize=4)
def _drawn(examples: int, seed: int) -> list[Recipe]:
    from validation.strategies.dense_problems import draw_recipes

    return draw_recipes(examples, seed) if examples else []


def _tamed(recipe: Recipe, decades: int) -> Recipe:
    """A recipe of a size and in units that suit a nonlinear filter."""
    return replace(
        recipe,
        states=1 + (recipe.states - 1) % _NONLINEAR_SIZE,
        measurements=1 + (recipe.measurements - 1) % _NONLINEAR_SIZE,
        unit=int(np.clip(recipe.unit, -decades, decades)),
        measurement_unit=int(np.clip(recipe.measurement_unit, -decades, decades)),
        state_spread=recipe.state_spread * bool(decades),
    )


def recipes_for(options: FilterOptions, seed: int, examples: int) -> list[Recipe]:
    """The corners and Hypothesis's problems, the long ones last."""
    recipes = [*(nonlinear_corners(options) if options.rules else corners())]
    recipes += _drawn(examples, seed)
    if options.rules:
        # An iteration stops at a tolerance of its own, which may well be absolute.
        decades = _NONLINEAR_DECADES * (options.rules[0].iterations == 1)
        recipes = [_tamed(recipe, decades) for recipe in recipes]
    if options.fixed and options.fixed.frames:
        recipes = [replace(r, frames=min(r.frames, options.fixed.frames)) for r in recipes]
    recipes.sort(key=lambda recipe: max(recipe.frames, LONG))
    rng = np.random.default_rng(seed)
    return [replace(r, seed=r.seed + int(rng.integers(2**62))) for r in recipes]


@lru_cache(maxsize=1024)
def trial(recipe: Recipe, options: FilterOptions, dtype: str, given_as: str) -> Case | None:
    """The case of a recipe, or None if a right filter might not get through it in `dtype`.

    A fixed model cannot be made easier, so its problems are cut short instead.
    """
    frames = recipe.frames // 2
    with unless_it_breaks_down():
        problem = cast(cast(build(recipe, options, DECADES[dtype]), given_as), np.float64)
        case = case_of(problem, options)
        if case.is_fair(dtype):
            return case
        frames = frames if options.smoother else 3 * case.fair_frames(dtype) // 4
    if options.fixed is None or frames < 2:
        return None
    return trial(replace(recipe, frames=frames), options, dtype, given_as)


def nothing_to_try(dtype: str) -> InputError:
    """The error for options under which no problem can be judged."""
    return InputError(
        f"no filter can be checked under these options: on every problem a right one may lose "
        f"nearly all the digits of {dtype}, or break down. If initial_cov is fixed, leave it out "
        "or make it smaller; if f or h is, fix an initial_mean and an initial_cov that suit it"
    )
