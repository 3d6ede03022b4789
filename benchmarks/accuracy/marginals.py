"""Twenty seconds on each of the UAI competition's models, against the published answers."""

import warnings

import numpy as np

import samplers
from benchmarks.harness import Row, data_folder, timed
from gibbsfield import formats

_SECONDS = 20
# The energies that one-site annealing reached, from which the gap to the published is measured.
_ANNEALED = {"Promedas_40": 28.2, "Grids_26": -3008.0, "ProteinFolding_19": -5648.0}


def _models(folder):
    for path in sorted(folder.glob("*.uai")):
        yield path, formats.read_uai(path, f"{path}.evid")


def _error(found, published):
    return float(np.mean([abs(p - q).max() for p, q in zip(found, published, strict=True)]))


def _marginals(path, field, method):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        seconds, found = timed(
            lambda: samplers.estimate_marginals(field, _SECONDS, method=method, rng=0), 1
        )
    error = _error(found.marginals, formats.read_marginals(f"{path}.MAR"))
    detail = f"{found.method}, {seconds:.1f} s" + ", warned" * bool(said)
    return Row(path.stem, "mean of nodes' worst errors", error, at_most=0.01, detail=detail)


def bench_competition_models():
    for path, field in _models(data_folder() / "mrf"):
        yield _marginals(path, field, None)


def bench_competition_models_by_blocks():
    """The road that a wider model of these families takes."""
    for path, field in _models(data_folder() / "mrf"):
        if path.stem in ("Promedus_11", "Pedigree_11", "linkage_16"):
            yield _marginals(path, field, "block_gibbs")


def bench_competition_best_states():
    for path, field in _models(data_folder() / "mrf" / "map"):
        published = field.energy(formats.read_state(f"{path}.MAP"))
        found, before = samplers.best_state(field, _SECONDS, rng=0), _ANNEALED[path.stem]
        closed = (before - found.energy) / (before - published)
        detail = f"energy {found.energy:.2f}; published {published:.2f}"
        yield Row(path.stem, "share of the gap closed", closed, at_least=0.9, detail=detail)
