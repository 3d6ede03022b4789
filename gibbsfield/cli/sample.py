"""`gibbsfield sample`."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from gibbsfield.cli import options

_LOG_10 = math.log(10)


def command(
    model: Annotated[Path, typer.Argument(metavar="MODEL.uai")],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="OUT.MAR", help="Write the answer here."),
    ],
    evidence: Annotated[
        Path | None, typer.Option(help="Observed variables. Default: MODEL.uai.evid, if it exists.")
    ] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Eliminate; do not sample.")] = False,
    seconds: Annotated[float | None, typer.Option(help="Take about this long.")] = None,
    sweeps: Annotated[int | None, typer.Option(help="Or run each chain this long.")] = None,
    method: Annotated[
        str | None,
        typer.Option(
            help="exact, block_gibbs, gibbs, metropolis, swendsen_wang or tempering. "
            "Default: chosen."
        ),
    ] = None,
    plot: options.PlotOption = None,
    seed: options.SeedOption = None,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
    best: Annotated[bool, typer.Option("--map", help="Find the most probable state.")] = False,
) -> None:
    """Find the marginals of a UAI model, or its most probable state: exactly if there is time."""
    import samplers
    from gibbsfield import formats, plots
    from gibbsfield.formats.staging import staged_outputs
    from mrf.errors import InputError

    if exact and (seconds, sweeps, method) != (None, None, None):
        raise InputError("--exact does not sample, so it takes no --seconds, --sweeps or --method")
    if best and (exact or (sweeps, method, plot) != (None, None, None)):
        raise InputError("--map takes no --exact, --sweeps, --method or --plot; give it --seconds")
    if evidence is None and (beside := Path(f"{model}.evid")).is_file():
        evidence = beside
    with staged_outputs(inputs=[model, evidence]) as stage:
        out, picture = stage(output), stage(plot, plots.FIGURE_SUFFIXES)
        field = formats.read_uai(model, evidence)
        if evidence is not None:
            print(f"Evidence: {evidence}")
        if best:
            found = samplers.best_state(field, seconds, rng=seed)
            formats.write_state(out, found.state)
            how = f"not proved the least, after {found.runs:,} annealing runs"
            told = f"states, energy {found.energy:.8g}, {'exact' if found.is_exact else how}"
        else:
            if exact:
                marginals, told = _exactly(field)
            else:
                with options.open_executor(workers, scheduler) as executor:
                    answer = samplers.estimate_marginals(
                        field, seconds, sweeps=sweeps, method=method, rng=seed, executor=executor
                    )
                marginals, told = answer.marginals, _account(answer)
            formats.write_marginals(out, marginals)
            if picture:
                plots.save(plots.marginals(marginals), picture)
    print(f"{output}: {field.size:,} {told}")


def _exactly(field: Any) -> tuple[Any, str]:
    import samplers
    import validation
    from mrf.errors import TooLargeError

    answer: Any
    try:
        answer, how = samplers.estimate_marginals(field, method="exact"), "elimination"
    except TooLargeError:  # the oracle is slower, but may use all of the memory
        answer = validation.exact(field)
        how = answer.method
    log_z = answer.log_partition / _LOG_10
    return answer.marginals, f"marginals, exact, by {how}; log10 Z = {log_z:.6f}"


def _account(answer: Any) -> str:
    told = f"marginals, --method {answer.method} --sweeps {answer.sweeps}"
    if answer.method == "exact":
        return f"{told}, no sampling error; log10 Z = {answer.log_partition / _LOG_10:.6f}"
    told += f", mean standard error {answer.error:.1g}"
    if answer.log_partition is not None:
        told += f"; log10 Z = {answer.log_partition / _LOG_10:.4f}"
        told += f" +- {answer.log_partition_error / _LOG_10:.1g}"
    return told
