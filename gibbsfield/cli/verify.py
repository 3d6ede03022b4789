"""`gibbsfield verify`: check anyone's filter or sampler."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

_RETURNS, _TAKES, _OTHER = "What the filter returns", "What the filter takes", "Other checks"


def _option(name: str, panel: str, text: str, **limits: Any) -> Any:
    return typer.Option(f"--{name}", help=text, rich_help_panel=panel, **limits)


def _run(check: Callable[..., Any], flag: str, function: Any, options: dict[str, Any]) -> Any:
    from mrf.errors import InputError

    for name in options.keys() - inspect.signature(check).parameters.keys():
        spelt = "float32" if name == "dtype" else name.replace("_", "-")
        raise InputError(f"--{spelt} does not go with {flag}")
    return check(function, **options)


def command(
    target: Annotated[str, typer.Argument(metavar="MODULE:FUNCTION", help="Or FILE.py:FUNCTION.")],
    smoother: Annotated[bool, _option("smoother", _RETURNS, "Smoothed moments.")] = False,
    likelihood: Annotated[bool, _option("likelihood", _RETURNS, "log p(y) as well.")] = False,
    missing: Annotated[bool, _option("missing", _TAKES, "NaN at any entry of y.")] = False,
    missing_frames: Annotated[
        bool, _option("missing-frames", _TAKES, "NaN only in whole frames of y.")
    ] = False,
    offsets: Annotated[bool, _option("offsets", _TAKES, "Offsets of x and y.")] = False,
    singular_noise: Annotated[bool, _option("singular-noise", _TAKES, "A singular Q.")] = False,
    diffuse: Annotated[bool, _option("diffuse", _TAKES, "inf in initial_cov.")] = False,
    constant: Annotated[bool, _option("constant", _TAKES, "Only constant matrices.")] = False,
    diagonal_noise: Annotated[
        bool, _option("diagonal-noise", _TAKES, "Only a diagonal R.")
    ] = False,
    states: Annotated[int | None, _option("states", _TAKES, "Only this n.", min=1)] = None,
    measurements: Annotated[
        int | None, _option("measurements", _TAKES, "Only this m.", min=1)
    ] = None,
    float32: Annotated[bool, _option("float32", _TAKES, "Single precision.")] = False,
    stress: Annotated[
        bool, _option("stress", _OTHER, "Also grade the digits lost on hard problems.")
    ] = False,
    approximate: Annotated[
        bool, _option("approximate", _OTHER, "NEES and NIS tests, for an ensemble filter.")
    ] = False,
    sampler: Annotated[
        bool, _option("sampler", _OTHER, "It is a sampler(field, draws, rng=rng).")
    ] = False,
    kernel: Annotated[bool, _option("kernel", _OTHER, "It is a step(field, x, rng).")] = False,
    seed: Annotated[int, typer.Option("--seed", min=0, help="Pick other problems.")] = 0,
) -> None:
    """Check a Kalman filter, smoother or sampler against the exact answer.

    The function takes a validation.Problem (initial_mean, initial_cov, A, Q, C, R, y) and returns
    the filtered means (T, n) and covariances (T, n, n). The status is 0 only if it passes.
    """
    import validation
    from gibbsfield.tasks.verify import find_function
    from mrf.errors import InputError

    given: dict[str, Any] = {
        "smoother": smoother,
        "likelihood": likelihood,
        "missing": missing or (missing_frames and "frames"),
        "offsets": offsets,
        "singular_noise": singular_noise,
        "diffuse": diffuse,
        "constant": constant,
        "diagonal_noise": diagonal_noise,
        "states": states,
        "measurements": measurements,
        "dtype": float32 and "float32",
        "kernel": kernel,
    }
    options = {name: value for name, value in given.items() if value}
    options["rng"] = seed
    if stress + approximate + (sampler or kernel) > 1:
        raise InputError("give only one of --stress, --approximate and --sampler or --kernel")
    function = find_function(target)
    if sampler or kernel:
        report = _run(validation.check_sampler, "a sampler", function, options)
    elif approximate:
        report = _run(validation.check_consistency, "--approximate", function, options)
    else:
        report = validation.check_filter(function, **options)
    print(report)
    if not report.passed:
        raise typer.Exit(1)
    if stress:
        shared = inspect.signature(validation.stress_filter).parameters
        kept = {name: value for name, value in options.items() if name in shared}
        print(f"\n{validation.stress_filter(function, **kept)}")
