import numpy as np
import pytest

import mrf
import validation
from gibbsfield import formats

MODELS = [
    "Grids_11",
    "Grids_12",
    "Grids_15",
    "Segmentation_11",
    "Segmentation_12",
    "Segmentation_13",
]


@pytest.mark.parametrize("name", MODELS)
def test_exact_marginals_are_the_published_ones(cli, data, tmp_path, name):
    model = data / "mrf" / f"{name}.uai"
    result = cli("sample", model, "--exact", "-o", tmp_path / "out.MAR")
    found, published = (formats.read_marginals(p) for p in (tmp_path / "out.MAR", f"{model}.MAR"))
    np.testing.assert_allclose(found, published, atol=1e-5)
    log_partition = float(model.with_suffix(".uai.PR").read_text().split()[1])
    assert float(result.stdout.split()[-1]) == pytest.approx(log_partition, rel=1e-5)


def test_a_timed_run_uses_the_evidence_and_says_how_to_repeat_it(cli, tmp_path):
    field, model = mrf.potts((2, 3), 3, 0.4), tmp_path / "m.uai"
    formats.write_uai(model, field)
    (tmp_path / "m.uai.evid").write_text("1 0 2")
    first = cli(
        "sample",
        model,
        "--seconds",
        0.5,
        "--seed",
        3,
        "-o",
        tmp_path / "a.MAR",
        "--plot",
        tmp_path / "a.png",
    )
    words = first.stdout.replace(",", "").split()
    flags = words[words.index("--method") :][:4]
    cli("sample", model, *flags, "--seed", 3, "-o", tmp_path / "b.MAR")
    found = formats.read_marginals(tmp_path / "a.MAR")
    np.testing.assert_array_equal(found, formats.read_marginals(tmp_path / "b.MAR"))
    exact = validation.exact(field.given({(0, 0): 2})).marginals
    np.testing.assert_allclose(found, exact, atol=5 * 0.5 / np.sqrt(min(int(flags[-1]), 500)))


def test_bad_input_leaves_an_existing_output_alone(cli, tmp_path):
    (tmp_path / "m.uai").write_text("MARKOV\n2\n2 x\n")
    (tmp_path / "out.MAR").write_text("mine")
    result = cli("sample", tmp_path / "m.uai", "-o", tmp_path / "out.MAR", status=1)
    assert "m.uai, line 3" in result.stderr
    assert (tmp_path / "out.MAR").read_text() == "mine"


@pytest.mark.parametrize("name", ["Promedus_11", "Pedigree_11"])
def test_deterministic_models_that_are_narrow_come_out_exact(cli, data, tmp_path, name):
    model = data / "mrf" / f"{name}.uai"
    result = cli("sample", model, "--seconds", 2, "-o", tmp_path / "out.MAR")
    found, published = (formats.read_marginals(p) for p in (tmp_path / "out.MAR", f"{model}.MAR"))
    np.testing.assert_allclose(np.concatenate(found), np.concatenate(published), atol=1e-5)
    assert "--method exact" in result.stdout


@pytest.mark.filterwarnings("ignore::mrf.errors.ConvergenceWarning")
@pytest.mark.parametrize("method", ["tempering", "gibbs", "block_gibbs"])
def test_the_shortest_run_prints_no_nan(cli, tmp_path, method):
    formats.write_uai(tmp_path / "m.uai", mrf.ising((3, 3), 9.0))
    flags = "--method", method, "--sweeps", 8, "--seed", 0
    result = cli("sample", tmp_path / "m.uai", *flags, "-o", tmp_path / "out.MAR")
    assert "nan" not in result.stdout.split("marginals")[-1]


def test_map_writes_the_best_state_given_the_evidence(cli, tmp_path):
    model, out = tmp_path / "m.uai", tmp_path / "out.MAP"
    formats.write_uai(model, mrf.potts((2, 3), 3, 0.4))
    (tmp_path / "m.uai.evid").write_text("1 4 2")
    assert "energy -2.8, exact" in cli("sample", model, "--map", "-o", out).stdout
    assert out.read_text() == "MAP\n6 2 2 2 2 2 2\n"
    assert formats.read_state(out).tolist() == [2] * 6
    assert "--map takes no" in cli("sample", model, "--map", "--exact", "-o", out, status=1).stderr
