import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mrf
import samplers
from gibbsfield import formats
from gibbsfield.cli.options import open_executor
from mrf.errors import MissingExtraError
from mrf.geodesic import detect_segments

ROOT = Path(__file__).parents[2]


def test_another_process_with_nowhere_to_write_gives_the_same_draws(tmp_path):
    # A file stands where each cache folder would go, which stops even the superuser.
    for package in ("mrf", "samplers"):
        shutil.copytree(
            ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    for folder in [path for path in tmp_path.rglob("*") if path.is_dir()]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    kept = {
        name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "XDG"))
    }
    code = (
        "import mrf, samplers\n"
        "print(mrf.__file__, samplers.gibbs(mrf.ising((4, 4), 0.3), 5, rng=0).draws.tolist())"
    )
    environment = kept | {"HOME": str(tmp_path / "home"), "GIBBSFIELD_THREADS": "1"}
    printed = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True
    )
    assert printed.startswith(str(tmp_path))
    assert str(samplers.gibbs(mrf.ising((4, 4), 0.3), 5, rng=0).draws.tolist()) in printed


def test_the_help_loads_no_numerical_library():
    code = "import sys, gibbsfield.cli.app; print({'numpy', 'numba'} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip()
        == "set()"
    )


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("xarray", "netcdf", lambda folder: formats.read_frames(folder / "a.nc")),
        ("laspy", "lidar", lambda folder: formats.read_points(folder / "a.las")),
        ("cv2", "segments", lambda _: detect_segments([[0, 1], [1, 0]])),
        ("distributed", "dask", lambda _: open_executor(None, "unused").__enter__()),
    ],
)
def test_each_missing_extra_gives_its_hint(monkeypatch, tmp_path, module, extra, call):
    (tmp_path / "a.nc").write_bytes(b"CDF\x01" + bytes(400))
    (tmp_path / "a.las").write_bytes(b"LASF" + bytes(400))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=rf"pip install .*\[{extra}\]"):
        call(tmp_path)


def python(code, **options):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, **options)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_memory_limits_heed_the_address_space():
    code = (
        "import resource, mrf.runtime.memory as memory\n"
        "resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))\n"
        "memory.require_memory(3.2e9, 'this', 'no')"
    )
    assert "TooLargeError: this would take about 3.2 GB" in python(code).stderr


@pytest.mark.parametrize(
    "body",
    [
        "try: signal.raise_signal(2)\n except KeyboardInterrupt: raise SystemError('dispatcher')",
        "ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(2))()\n"
        " for _ in range(999): time.sleep(0.01)",
    ],
    ids=["disguised", "swallowed by a callback"],
)
def test_ctrl_c_ends_in_one_line(body):
    code = (
        "import ctypes, signal, time, typer\nfrom gibbsfield.cli.session import guarded\n"
        "signal.signal(2, signal.default_int_handler)\n"
        f"def command():\n {body}\ntyper.run(guarded(command))"
    )
    found = python(code)
    assert (found.returncode, found.stderr) == (130, "Interrupted.\n")


def test_compiled_kernels_are_found_by_a_later_process(cli):
    assert "Compiled in" in cli("compile", "factors").stdout
    code = "from gibbsfield.cli.session import guarded; import mrf\n"
    code += "field = mrf.thin_plate((50, 60)).observe([(1, 1), (9, 2), (5, 7)], [1, 2, 3], 1)\n"
    code += "guarded(field.std)()"
    found = python(code)
    assert (found.returncode, found.stderr) == (0, "")
