import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "Agg"
if "PYTEST_XDIST_WORKER" in os.environ:  # The workers fill the cores, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

gc.set_threshold(50_000)  # with so many modules loaded, frequent collections cost half a minute

# No deadline, as the first example of a property may compile a kernel.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public reference data, whose terms keep it out of the repository."""
    folder = Path(os.environ.get("GIBBSFIELD_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the reference data are absent; set GIBBSFIELD_DATA to their folder")
    return folder


@pytest.fixture
def cli():
    """Run the command line in this process: `cli("fractal", "--size", 8, ...)`."""
    from typer.testing import CliRunner

    from gibbsfield.cli.app import app

    def run(*arguments):
        return CliRunner().invoke(app, [str(word) for word in arguments], catch_exceptions=False)

    return run


@pytest.fixture(scope="module")
def one_blas_thread():
    """For dense oracles: on a busy machine, BLAS's threads slow them ten times over."""
    from mrf.runtime.threads import serial_blas

    with serial_blas():
        yield
