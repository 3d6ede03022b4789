"""Twenty seconds of sampling on the UAI competition's models, beside plain Gibbs."""

import warnings

import samplers
from benchmarks.harness import Row, data_folder, timed
from gibbsfield import formats
from validation.measures import marginal_error


def bench_competition_models():
    warnings.simplefilter("ignore")  # plain Gibbs chains rightly say that they disagree
    for path in sorted((data_folder() / "mrf").glob("*.uai")):
        field, published = formats.read_uai(path), formats.read_marginals(f"{path}.MAR")
        plain = samplers.estimate_marginals(field, sweeps=20_000, method="gibbs", rng=0)
        seconds, found = timed(lambda field=field: samplers.estimate_marginals(field, 20, rng=0), 1)
        ours, theirs = (marginal_error(each.marginals, published) for each in (found, plain))
        detail = f"{found.method}, {seconds:.0f} s; Gibbs {theirs:.2g}"
        yield Row(path.stem, "mean marginal error", ours, at_most=0.01, detail=detail)
