"""`gibbsfield verify`: check anyone's filter or sampler."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated, Any

import typer

_RETURNS, _TAKES, _OTHER = "What the filter returns", "What the filter takes", "Other checks"
_WHERE, _CURVED, _LOG = "Where the filter is", "Nonlinear filters", "Recorded runs"


def _option(name: str, panel: str, text: str, **limits: Any) -> Any:
    return typer.Option(f"--{name}", help=text, rich_help_panel=panel, **limits)


def _refuse_others(options: dict[str, Any], allowed: Any, flag: str) -> None:
    from mrf.errors import InputError

    for name in sorted(options.keys() - set(allowed)):
        spelt = "float32" if name == "dtype" else name.replace("_", "-")
        raise InputError(f"--{spelt} does not go with {flag}")


def _parameters(check: Callable[..., Any]) -> set[str]:
    return set(inspect.signature(check).parameters)


def _show(report: Any) -> None:
    print(report)
    if not report.passed:
        raise typer.Exit(1)


def _check(subject: Any, options: dict[str, Any], stress: bool, approximate: bool) -> None:
    import validation

    if approximate:
        _show(validation.check_consistency(subject, **options))
        return
    _show(validation.check_filter(subject, **options))
    if stress:
        kept = {
            name: options[name] for name in options.keys() & _parameters(validation.stress_filter)
        }
        graded = validation.stress_filter(subject, **kept)
        print(f"\n{graded}")
        if graded.death:
            raise typer.Exit(1)


def _check_sampler(child: Any, options: dict[str, Any]) -> None:
    import validation

    found = child.check(validation.check_sampler, **options)
    if not isinstance(found, validation.Verdict):
        print(f"FAILED: {found.message}.")
        raise typer.Exit(1)
    _show(found)


def command(
    target: Annotated[
        str | None, typer.Argument(metavar="MODULE:FUNCTION", help="Or FILE.py:FUNCTION.")
    ] = None,
    program: Annotated[
        str | None,
        _option(
            "command",
            _WHERE,
            "A program that reads problems and prints answers.",
            metavar="'PROGRAM ARGS'",
        ),
    ] = None,
    export: Annotated[
        Path | None,
        _option(
            "export", _WHERE, "Only write the problems, answers and tolerances.", metavar="FOLDER"
        ),
    ] = None,
    timeout: Annotated[
        float | None,
        _option("timeout", _WHERE, "For one answer; 60 by default.", metavar="SECONDS"),
    ] = None,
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
    fixed: Annotated[
        Path | None,
        _option("fixed", _TAKES, "Only this model: .json, .npz, .mat or .py.", metavar="FILE"),
    ] = None,
    tolerance: Annotated[
        float | None, _option("tolerance", _RETURNS, "A relative error to allow beyond rounding.")
    ] = None,
    nonlinear: Annotated[
        str | None,
        _option("nonlinear", _CURVED, "extended, iterated, unscented or cubature.", metavar="KIND"),
    ] = None,
    angles: Annotated[bool, _option("angles", _CURVED, "Measure angles across the cut.")] = False,
    iterations: Annotated[
        int | None, _option("iterations", _CURVED, "Linearisations in an update.", min=1)
    ] = None,
    sigma_points: Annotated[
        str | None,
        _option("sigma-points", _CURVED, "The rule; kappa may be 3-n.", metavar="ALPHA,BETA,KAPPA"),
    ] = None,
    log: Annotated[
        Path | None,
        _option("log", _LOG, "Test estimates and truth, or innovations.", metavar="RUN.csv"),
    ] = None,
    wrap: Annotated[
        str | None, _option("wrap", _LOG, "The states that are angles.", metavar="NAME,NAME")
    ] = None,
    false_alarm: Annotated[
        float | None, _option("false-alarm", _LOG, "The chance that a right filter fails; 0.01.")
    ] = None,
    plot: Annotated[Path | None, _option("plot", _LOG, "Draw the run.", metavar="FILE.png")] = None,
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
    """Check a Kalman filter, smoother or sampler against the exact answer, or test a log.

    The function takes a validation.Problem (initial_mean, initial_cov, A, Q, C, R, y) and returns
    the filtered means (T, n) and covariances (T, n, n). A program reads T, n, m and those arrays
    from standard input, and prints the means and then the covariances. Either runs in a child
    process. The status is 0 only if every check ran and passed.
    """
    import validation
    from gibbsfield.tasks import verify
    from mrf.errors import InputError
    from validation.filter_checks.processes.child import Child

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
        "fixed": fixed,
        "tolerance": tolerance,
        "nonlinear": nonlinear,
        "angles": angles,
        "iterations": iterations,
        "sigma_points": sigma_points and sigma_points.split(","),
        "false_alarm": false_alarm,
    }
    modes: dict[str, Any] = {
        "stress": stress,
        "approximate": approximate,
        "sampler": sampler,
        "timeout": timeout,
    }
    modes |= {"wrap": wrap, "plot": plot}
    options, others = (
        {name: value for name, value in held.items() if value is not None and value is not False}
        for held in (given, modes)
    )
    if sum(source is not None for source in (target, program, export, log)) != 1:
        raise InputError("give one of MODULE:FUNCTION, --command, --export and --log")
    if stress + approximate + (sampler or kernel) > 1:
        raise InputError("give only one of --stress, --approximate and --sampler or --kernel")
    if log is not None:
        _refuse_others(options | others, ("false_alarm", "wrap", "plot"), "--log")
        _show(verify.verify_log(log, wrap, plot, **options))
        return
    check: Callable[..., Any]
    check, flag = validation.check_filter, "an exact filter; it is for --log"
    if sampler or kernel:
        check, flag = validation.check_sampler, "a sampler"
    elif approximate:
        check, flag = validation.check_consistency, "--approximate"
    _refuse_others(options, _parameters(check), flag)
    _refuse_others(
        others, modes.keys() - {"wrap", "plot"}, "a function or a program; it is for --log"
    )
    if stress:
        _refuse_others(options, options.keys() - {"fixed", "nonlinear"}, "--stress")
    if target is None and (sampler or kernel):
        raise InputError("a sampler must be a Python function")
    waiting = {} if timeout is None else {"timeout": timeout}
    with ExitStack() as stack:
        subject: Any = None if program is None else validation.Program(program, **waiting)
        if target is not None:
            subject = stack.enter_context(closing(Child(verify.Target(target), **waiting)))
            subject.start()  # before a model's file, which may be the same one, is run here
        options |= {"rng": seed} | ({} if fixed is None else {"fixed": verify.read_model(fixed)})
        if export is not None:
            _refuse_others(others, (), "--export")
            print(f"Wrote {verify.export(export, **options)} problems to {export}.")
        elif sampler or kernel:
            _check_sampler(subject, options)
        else:
            _check(subject, options, stress, approximate)
