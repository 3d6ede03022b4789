import numpy as np
import pytest
from numpy.testing import assert_allclose

from gibbsfield import formats, plots
from gibbsfield.grid import Grid, Raster
from gibbsfield.plots.study_figure import findings_figure
from mrf.errors import InputError
from validation.studies import Findings, Picture


def colour_at(ax, x, y):
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    across, up = ax.transData.transform((x, y)).astype(int)
    return np.asarray(canvas.buffer_rgba())[-up, across, :3] / 255


@pytest.mark.parametrize(
    "transform", [None, (2, 0, 100, 0, -3, 50), (2, 0, 100, 0, 3, 50), (2, 1, 0, 1, -2, 0)]
)
def test_each_value_is_drawn_at_its_place(transform):
    values = np.ones((4, 5))
    values[0, 3] = 0
    grid = Grid((4, 5), transform)
    _, (ax,) = plots.panels(size=(2, 2))
    assert plots.error_map(Raster(values, grid), ax=ax, cmap="gray", label=None) is ax
    assert colour_at(ax, *grid.to_map((0, 3))).max() < 0.1
    assert colour_at(ax, *grid.to_map((3, 3))).min() > 0.9
    assert ax.yaxis_inverted() == (transform is None)


def test_light_comes_from_the_north_west_whatever_the_units():
    hill = -np.hypot(*np.mgrid[-5:6, -5:6])
    _, axes = plots.panels(1, 2)
    one, other = (
        plots.relief(hill * k, ax=ax).images[0].get_array()
        for k, ax in zip((1, 1e-9), axes, strict=True)
    )
    assert one[2, 2, :3].sum() > 1.5 * one[8, 8, :3].sum()
    assert_allclose(one, other, atol=0.02)


def test_data_and_faults_follow_the_maps_longitudes():
    grid = Grid.from_region((245, 250, 20, 25), 1, "EPSG:4326")
    _, (ax,) = plots.panels()
    plots.relief(Raster(np.eye(6), grid), ([-113], [22]), [[(246, 21), (249, 24)]], ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), [(247, 22)])
    assert_allclose(ax.lines[1].get_xydata(), [(246, 21), (249, 24)])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [np.zeros((3, 3)), np.full((2, 2), np.nan), np.ones((1, 40))])
def test_degenerate_surfaces_are_saved(values, tmp_path):
    _, (ax,) = plots.panels(size=(2, 2))
    plots.save(
        plots.relief(values, ax=ax, title="$a_$", label="$b^$"), tmp_path / "map.png", dpi=30
    )
    assert formats.read_image(tmp_path / "map.png").std() > 0


def test_the_spectrums_line_is_fitted_in_its_band():
    frequencies = np.arange(20.0)
    _, (ax,) = plots.panels()
    plots.spectrum(frequencies, np.clip(frequencies, 1, 10) ** -3.4, band=(1, 10), ax=ax)
    assert ax.lines[1].get_label() == "slope -3.40"
    assert_allclose(ax.lines[1].get_ydata(), frequencies[1:11] ** -3.4)


def test_flow_has_the_usual_colours():
    uv = [[(0, 0), (2, 0), (1, 0), (0, 2), (np.nan, 0)]]
    expected = [(1, 1, 1), (1, 0, 0), (1, 0.5, 0.5), (1, 0.92, 0), (0, 0, 0)]
    assert_allclose(
        plots.flow(uv, ax=plots.panels()[1][0]).images[0].get_array()[0], expected, atol=0.01
    )
    with pytest.raises(InputError, match="rows, columns, 2"):
        plots.flow_colours(np.zeros((3, 3)))


@pytest.mark.parametrize(
    ("plot", "arguments", "message"),
    [
        (plots.relief, [np.ones((2, 3, 3))], "a map shows one band"),
        (plots.spectrum, [[1, 2], [1, 2, 3]], "vectors of one length"),
    ],
)
def test_refusals(plot, arguments, message):
    with pytest.raises(InputError, match=message):
        plot(*arguments)


def test_a_study_s_lines_lie_between_the_cells_that_they_cut():
    down, right = np.zeros((2, 3), bool), np.zeros((3, 2), bool)
    down[1, 2] = right[2, 0] = True
    figure = findings_figure(Findings("", "", [[Picture("", np.eye(3), lines=(down, right))]], {}))
    level, upright = (lines.get_segments() for lines in figure.axes[0].collections)
    assert_allclose([level, upright], [[[(1.5, 1.5), (2.5, 1.5)]], [[(0.5, 1.5), (0.5, 2.5)]]])
