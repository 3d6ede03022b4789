"""`gibbsfield sample`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from gibbsfield.cli import options


def command(
    model: Annotated[Path, typer.Argument(metavar="MODEL.uai")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="OUT.MAR", help="Write the marginals here.")
    ],
    evidence: Annotated[
        Path | None, typer.Option(help="Observed variables. Default: MODEL.uai.evid, if it exists.")
    ] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Eliminate; do not sample.")] = False,
    seconds: Annotated[float | None, typer.Option(help="Sample for about this long.")] = None,
    sweeps: Annotated[int | None, typer.Option(help="Or run each chain this long.")] = None,
    method: Annotated[
        str | None,
        typer.Option(help="gibbs, metropolis, swendsen_wang or tempering. Default: chosen."),
    ] = None,
    plot: options.PlotOption = None,
    seed: options.SeedOption = None,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
) -> None:
    """Find the marginals of a UAI model, by sampling or exactly."""
    import samplers
    import validation
    from gibbsfield import formats, plots
    from gibbsfield.formats.staging import staged_outputs
    from mrf.errors import InputError

    if exact and (seconds, sweeps, method) != (None, None, None):
        raise InputError("--exact does not sample, so it takes no --seconds, --sweeps or --method")
    if evidence is None and (beside := Path(f"{model}.evid")).is_file():
        evidence = beside
    with staged_outputs(inputs=[model, evidence]) as stage:
        out, picture = stage(output), stage(plot, plots.FIGURE_SUFFIXES)
        field = formats.read_uai(model, evidence)
        if evidence is not None:
            print(f"Evidence: {evidence}")
        if exact:
            answer = validation.exact(field)
            told = f"exact, by {answer.method}; log10 Z = {answer.log_partition / math.log(10):.6f}"
        else:
            with options.open_executor(workers, scheduler) as executor:
                answer = samplers.estimate_marginals(
                    field, seconds, sweeps=sweeps, method=method, rng=seed, executor=executor
                )
            told = f"--method {answer.method} --sweeps {answer.sweeps}"
            told += f", mean standard error {answer.error:.1g}"
            if isinstance(chain := answer.chain, samplers.TemperedChain):
                told += f"; log10 Z = {chain.log_partition / math.log(10):.4f}"
                told += f" +- {chain.log_partition_error / math.log(10):.1g}"
        formats.write_marginals(out, answer.marginals)
        if picture:
            plots.save(plots.marginals(answer.marginals), picture)
    print(f"{output}: {field.size:,} marginals, {told}")
