import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gibbsfield import formats
from gibbsfield.formats.staging import staged_outputs
from gibbsfield.grid import Grid, Raster
from mrf.errors import InputError


def contents(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


def write_all(folder, names, then=lambda: None, inputs=()):
    with staged_outputs(inputs) as stage:
        for name in names:
            stage(folder / name, (".txt",)).write_text("new")
        then()


def test_outputs_appear_together_at_the_end(tmp_path, saved):
    saved("old", "a.txt").chmod(0o640)
    with staged_outputs() as stage:
        assert stage(None) is None
        stage(tmp_path / "a.txt").write_text("new")
        stage(tmp_path / "unused.txt")
        (stage.folder(tmp_path / "made") / "b.txt").write_text("b")
        assert (tmp_path / "a.txt").read_text() == "old"
        assert not (tmp_path / "made").exists()
    assert contents(tmp_path) == {"a.txt": b"new", "made": False, "made/b.txt": b"b"}
    assert (tmp_path / "a.txt").stat().st_mode & 0o777 == 0o640


def test_an_interrupt_leaves_things_as_they_were(tmp_path, saved):
    def interrupt():
        raise KeyboardInterrupt

    saved("old", "a.txt")
    with pytest.raises(KeyboardInterrupt):
        write_all(tmp_path, ["a.txt", "b.txt"], interrupt)
    assert contents(tmp_path) == {"a.txt": b"old"}


def test_an_interrupt_between_two_moves_is_undone(tmp_path, saved, monkeypatch):
    saved("old", "a.txt")
    replace = os.replace

    def fail_on_the_last(source, target):
        if Path(target).name == "c.txt":
            raise KeyboardInterrupt
        replace(source, target)

    monkeypatch.setattr(os, "replace", fail_on_the_last)
    with pytest.raises(KeyboardInterrupt):
        write_all(tmp_path, ["a.txt", "b.txt", "c.txt"])
    assert contents(tmp_path) == {"a.txt": b"old"}


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["input.txt"], "is an input"),
        (["link.txt"], "is an input"),
        (["hard.txt"], "is an input"),
        (["a.txt", "a.txt"], "two outputs"),
        (["a.bmp"], r"a\.bmp.*one of \.txt"),
        (["nowhere/a.txt"], "no folder"),
        (["."], "is a folder"),
    ],
)
def test_bad_paths_are_refused_before_the_work(tmp_path, saved, names, message):
    source = saved("data", "input.txt")
    (tmp_path / "link.txt").symlink_to(source)
    (tmp_path / "hard.txt").hardlink_to(source)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        write_all(tmp_path, names, lambda: pytest.fail("the work began"), [source, None])
    assert contents(tmp_path) == before


def test_a_file_is_no_folder_and_a_read_only_one_is_kept(tmp_path, saved, monkeypatch):
    path = saved("old", "a.txt")
    with pytest.raises(InputError, match=r"a\.txt is a file"), staged_outputs() as stage:
        stage.folder(path / "inner")
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write to any file
    with pytest.raises(InputError, match="is read-only"):
        write_all(tmp_path, ["a.txt"])
    assert contents(tmp_path) == {"a.txt": b"old"}


def test_a_numbered_file_does_not_replace_an_input(tmp_path, saved):
    source = saved("data", "draw_2.asc")
    with pytest.raises(InputError, match="is an input"), staged_outputs([source]) as stage:
        formats.write_raster(stage(tmp_path / "draw.asc"), np.ones((2, 2, 2)))
    assert contents(tmp_path) == {"draw_2.asc": b"data"}


def test_an_old_projection_does_not_outlive_its_grid(tmp_path):
    grid = Grid.from_region((0, 1, 0, 1), 1, "EPSG:32632")
    for raster, expected in [(Raster(np.eye(2), grid), {"a.asc", "a.prj"}), (np.eye(2), {"a.asc"})]:
        with staged_outputs() as stage:
            formats.write_raster(stage(tmp_path / "a.asc"), raster)
        assert set(contents(tmp_path)) == expected


def test_messages_name_the_real_file(tmp_path):
    with pytest.raises(InputError) as caught, staged_outputs() as stage:
        formats.write_raster(stage(tmp_path / "a.ply"), np.ones((1, 3)))
    assert str(caught.value).startswith(f"{tmp_path / 'a.ply'}: ")


FULL_DISK = """
import resource, sys, numpy, netCDF4, rasterio, xarray
from gibbsfield import formats
values = numpy.random.default_rng(0).normal(size=(100, 100))
resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))
for path in sys.argv[1:]:
    try:
        formats.write_raster(path, values)
    except OSError as error:
        print(error.filename)
"""


def test_a_write_that_the_system_cuts_short_harms_nothing(tmp_path, saved):
    pytest.importorskip("resource")
    pytest.importorskip("xarray")
    paths = [str(saved("old", f"a{suffix}")) for suffix in formats.RASTER_SUFFIXES]
    before = contents(tmp_path)
    run = subprocess.run(
        [sys.executable, "-B", "-c", FULL_DISK, *paths],
        capture_output=True,
        text=True,
        cwd=Path(formats.__file__).parents[2],
        check=True,
    )
    assert run.stdout.splitlines() == paths
    assert contents(tmp_path) == before
