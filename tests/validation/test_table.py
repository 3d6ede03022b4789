import pytest

from mrf.errors import InputError
from validation import Table


def test_a_table_prints_and_names_its_columns_when_one_is_absent():
    table = Table.from_rows([{"name": "a", "error": 0.12345, "passed": False}, {"name": "bb"}])
    assert str(table) == "name  error  passed\na     0.123      NO\nbb        -       -"
    with pytest.raises(InputError, match="no column 'cost', only name, error, passed"):
        table.where(cost=1)
