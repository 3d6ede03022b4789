import pytest

from mrf.errors import InputError
from validation import Table


def test_a_table_prints_and_names_its_columns_when_one_is_absent():
    table = Table.from_rows([{"name": "a", "error": 0.12345, "passed": False}, {"name": "bb"}])
    assert str(table) == "name  error  passed\na     0.123      NO\nbb        -       -"
    with pytest.raises(InputError, match="no column 'cost', only name, error, passed"):
        table.where(cost=1)


def test_lines_that_coincide_both_show_and_one_that_stops_is_marked():
    errors = [1, 2, 3, 1, 2, float("nan")]
    table = Table({"frame": [0, 1, 2] * 2, "error": errors, "method": [*"aaabbb"]})
    ax = table.plot("frame", "error", by="method", labels="frame")
    under, over = ax.lines
    assert under.get_linewidth() > 2 * over.get_linewidth()
    assert under.get_marker() != over.get_marker()
    assert ax.collections[0].get_offsets().tolist() == [[1, 2]]
    assert over.get_label() == "b (fails at the cross)"
    assert [text.get_text() for text in ax.texts] == [*"01201"]
