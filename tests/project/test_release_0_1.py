"""A program and files of version 0.1.0 still work."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import filters
import gibbsfield
import mrf
import samplers
import validation

FILES = Path(__file__).with_name("files_0_1")
HEIGHTS = np.array([[1.5, -2.0, np.nan], [40.0, 7.25, 3.0]])
PLACE = (30, 0, 5e5, 0, -30, 5.2e6)


@pytest.mark.parametrize("suffix", ["png", "tif", "asc", "nc"])
def test_its_rasters_open_whole(suffix):
    """0.1.0's `write_raster` wrote them."""
    found = gibbsfield.formats.read_raster(FILES / f"heights.{suffix}")
    assert_allclose(found.values, HEIGHTS, atol=1e-3)
    assert found.grid.matches(gibbsfield.Grid((2, 3), PLACE, "EPSG:32632"))
    assert "32" in str(found.grid)


def program():
    """Written against 0.1.0, whose results are in `results.npy`."""
    sites, heights = [(3, 4), (10, 8.5), (9, 2), (1, 11)], [1.0, 4.0, 2.0, -1.0]
    field = mrf.thin_plate((12, 12), 2.0, faults=[[(-1, 5.5), (4, 5.5)]]).observe(
        sites, heights, 0.1
    )
    yield from (field.mean()[5], field.std()[5], validation.exact(field, partial=True).std[:3])
    yield mrf.membrane(nx.path_graph(4)).observe([0, 3], [-1, 1], noise_std=0).mean()
    spins = mrf.MarkovField(nx.cycle_graph(4), 2, [mrf.Potential(lambda a, b: a - 2 * a * b, 2)])
    yield validation.exact(spins, method="elimination").marginals[0]
    yield samplers.gibbs(spins, 50, rng=0).draws.shape
    yield samplers.fractals.fractal((9, 9), 0.7, sites=[(4, 4)], values=[3], rng=0)[4, 4]
    model = validation.problems.cone_problem("P2", side=6, frames=3, rng=0)[1]
    yield filters.smooth(model, filters.Information()).std[0, 0]
    yield filters.run(model, filters.SparseKL(neighbours=40)).mean.shape
    x, y = np.reshape(np.meshgrid(np.arange(4.0), np.arange(4.0)), (2, -1))
    given = mrf.fitting.SurfaceModel(amplitude=1, scale=1, range=5, noise=0.1)
    surface = gibbsfield.interpolate((x, y, np.sin(x) + np.cos(y)), at=([1.5], [0.5]), model=given)
    yield from (surface.mean, surface.std)


def test_its_program_gives_the_same_results():
    assert_allclose(np.hstack(list(program())), np.load(FILES / "results.npy"), rtol=1e-6)


def test_the_command_names_the_version(cli):
    assert (
        cli("--version").stdout == f"gibbsfield {gibbsfield.__version__}\n" == "gibbsfield 0.2.0\n"
    )
