import numpy as np
import pytest
from PIL import Image

from gibbsfield import Raster, plots
from gibbsfield.plots.quantities import Look
from mrf.errors import InputError


@pytest.mark.parametrize(
    ("name", "units", "shaded"),
    [
        ("elevation", "m", True),
        ("z", "", True),
        ("rain", "mm", False),
        ("height anomaly", "m", False),
        ("z", "m2 s-2", False),
    ],
)
def test_only_heights_are_shaded(name, units, shaded):
    assert Look.of(name, {"units": units}).shade == shaded


def test_signed_values_diverge_about_zero_under_their_units():
    raster = Raster(np.linspace(-1, 3, 16).reshape(4, 4), name="anomaly", attributes={"units": "K"})
    bar = plots.value_map(raster).child_axes[0]
    assert (bar.get_ylim(), bar.get_ylabel()) == ((-3, 3), "anomaly (K)")
    with pytest.raises(InputError, match="try viridis"):
        plots.value_map(raster, cmap="viridi")


def test_track_writes_an_animation(run):
    np.save("a.npy", np.random.default_rng(0).normal(size=(3, 5, 6)).cumsum(axis=0))
    run("track a.npy -o b.npy --plot b.gif --cmap cividis --units K")
    assert Image.open("b.gif").n_frames == 3
