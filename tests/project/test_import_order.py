import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TOP_DOWN = ["gibbsfield", "validation", "filters", "samplers", "mrf"]


def imported_packages(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield node.module.split(".")[0]


def test_the_scan_sees_late_imports():
    source = "import a.b\ndef f():\n    from c.d import e"
    assert set(imported_packages(source)) == {"a", "c"}


@pytest.mark.parametrize("package", TOP_DOWN[1:])
def test_imports_run_only_downwards(package):
    above = set(TOP_DOWN[: TOP_DOWN.index(package)])
    for path in (ROOT / package).rglob("*.py"):
        assert not above & set(imported_packages(path.read_text())), path


def test_tests_import_nothing_from_the_benchmarks():
    for path in (ROOT / "tests").rglob("*.py"):
        assert "benchmarks" not in imported_packages(path.read_text()), path


def test_importing_loads_neither_matplotlib_nor_hypothesis():
    script = f"import sys, {', '.join(TOP_DOWN)}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert not {"matplotlib", "hypothesis"} & set(loaded)
