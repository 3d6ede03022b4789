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
