import doctest
import importlib
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
from typer.main import get_command

from gibbsfield.cli.app import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PEERS = {
    "verify_filterpy": "filterpy",
    "verify_pykalman": "pykalman",
    "verify_statsmodels": "statsmodels",
}
WITH_DOCTESTS = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for package in ("mrf", "samplers", "filters", "validation", "gibbsfield")
    for path in sorted((ROOT / package).rglob("*.py"))
    if ">>> " in path.read_text()
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda p: p.name
)
def test_a_page_s_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for block in blocks(page, "python"):
        exec(compile(block, f"<{page.name}>", "exec"), names)
    assert names.keys() & {"mrf", "samplers", "filters", "validation", "gibbsfield"}


def test_the_manual_s_commands_parse():
    commands = get_command(app).commands
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    calls = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("gibbsfield ")
    ]
    for name, *words in calls:
        commands[name].make_context(name, words)
    assert {name for name, *_ in calls} == set(commands)


def test_the_manual_s_links_and_paths_exist():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
        for path in re.findall(
            r"`((?:mrf|samplers|filters|validation|gibbsfield|examples|tests|benchmarks)/[\w/.]*)`",
            page.read_text(),
        ):
            assert (ROOT / path).exists(), f"{page.name}: {path}"


@pytest.mark.parametrize("module", WITH_DOCTESTS)
def test_a_docstring_s_examples_run(module):
    assert doctest.testmod(importlib.import_module(module)).failed == 0


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_an_example_runs_and_is_in_the_gallery(script, tmp_path, monkeypatch):
    if script.stem in PEERS:
        pytest.importorskip(PEERS[script.stem])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name])
    runpy.run_path(script, run_name="__main__")
    assert (tmp_path / f"{script.stem}.png").exists()
    assert script.name in (ROOT / "docs" / "gallery.md").read_text()


def test_the_disease_map_shrinks_the_real_rates(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["disease_map.py", str(data / "areal")])
    found = runpy.run_path(ROOT / "examples" / "disease_map.py")
    raw, smoothed = found["maps"].values()
    # NumPyro's NUTS gives 0.202 +- 0.015 and 0.853 +- 0.087.
    assert found["found"].values == pytest.approx({"std": 0.202, "mixing": 0.853}, rel=0.01)
    assert smoothed.std() < 0.8 * raw.std()
    assert found["expected"] @ smoothed == pytest.approx(found["cases"].sum(), rel=0.005)
