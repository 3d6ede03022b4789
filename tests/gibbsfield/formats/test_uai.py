import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mrf
import validation
from gibbsfield import formats
from mrf.errors import InputError
from validation.strategies import discrete_fields

TWELVE = "MARKOV\n12\n" + "2 " * 10 + "3 2\n1\n2 11 10\n\n6\n1e0 2 3\n4 5 6\n"


def written(folder, text, name="model.uai", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TWELVE, "utf-8"),
        (TWELVE.replace("\n", "\r\n"), "utf-8-sig"),
        (TWELVE.replace(" ", "\t").lower(), "utf-16"),
        ("# a comment\n" + TWELVE.replace("1e0", "1,0").replace("MARKOV", "BAYES"), "utf-8"),
    ],
)
def test_a_scope_s_last_variable_varies_fastest_also_after_saving(tmp_path, text, encoding):
    field = formats.read_uai(written(tmp_path, text, encoding=encoding))
    formats.write_uai(tmp_path / "again.uai", field)
    for each in (field, formats.read_uai(tmp_path / "again.uai")):
        marginals = validation.exact(each).marginals
        np.testing.assert_allclose(marginals[11], np.array([6, 15]) / 21)
        np.testing.assert_allclose(marginals[10], np.array([5, 7, 9]) / 21)


@given(field=discrete_fields())
def test_any_field_survives_a_round_trip(tmp_path_factory, field):
    path = tmp_path_factory.getbasetemp() / "any.uai"
    formats.write_uai(path, field)
    before, after = validation.exact(field), validation.exact(formats.read_uai(path))
    np.testing.assert_allclose(
        np.concatenate(after.marginals), np.concatenate(before.marginals), atol=1e-12
    )
    assert after.log_partition == pytest.approx(before.log_partition, abs=1e-10)


@pytest.mark.parametrize("evidence", ["1 10 2", "1\n1 10 2\n"])
def test_evidence_is_read_with_or_without_its_count_of_samples(tmp_path, evidence):
    field = formats.read_uai(written(tmp_path, TWELVE), written(tmp_path, evidence, "e.evid"))
    np.testing.assert_allclose(validation.exact(field).marginals[11], [1 / 3, 2 / 3])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("MARKOV", "MARKUP", "line 1"),
        ("2 11 10", "2 11 12", "line 5.*from 0 to 11"),
        ("2 11 10", "2 11 11", "line 5.*twice"),
        ("\n6\n", "\n5\n", "line 7.*needs 6"),
        ("4 5 6", "4 -5 6", "line 9.*'-5'"),
        ("4 5 6", "4 5", "ends before table 0"),
        ("4 5 6", "4 5 6 7", "'7' follows"),
        ("\n12\n", "\n999999999999\n", "model.uai, line"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        formats.read_uai(written(tmp_path, TWELVE.replace(old, new)))


@pytest.mark.parametrize(
    ("field", "message"),
    [(mrf.membrane((2, 2)), "all discrete"), (mrf.ising((2, 2), 800.0), "beyond 708")],
)
def test_a_field_that_the_format_cannot_hold_is_refused(tmp_path, field, message):
    with pytest.raises(InputError, match=message):
        formats.write_uai(tmp_path / "a.uai", field)


def test_contradictory_evidence_and_a_model_as_marginals_are_refused(tmp_path):
    with pytest.raises(InputError, match="variable 3 is given two states"):
        formats.read_uai(written(tmp_path, TWELVE), written(tmp_path, "2 3 0 3 1", "e.evid"))
    with pytest.raises(InputError, match="starts with MAR"):
        formats.read_marginals(written(tmp_path, TWELVE))


@settings(max_examples=150)
@given(
    place=st.integers(0, 24),
    word=st.sampled_from(["", "0", "-1", "1.5", "nan", "inf", "1e999", "9" * 30, "x", "3 3"]),
)
def test_damage_gives_a_field_or_a_clear_error(tmp_path_factory, place, word):
    words = TWELVE.split()
    words[place] = word
    with contextlib.suppress(InputError):
        field = formats.read_uai(written(tmp_path_factory.getbasetemp(), " ".join(words)))
        assert math.isfinite(validation.exact(field).log_partition)
