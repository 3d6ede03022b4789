"""What GDAL reads for us, and that no file leads it to a server."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from gibbsfield import Grid, Raster, formats
from mrf.errors import InputError

GRID = Grid((4, 5), (0.5, 0, 10, 0, -0.5, 50), "EPSG:4326")
VALUES = 100 + np.arange(20.0).reshape(4, 5)


@pytest.mark.parametrize("driver", ["GRIB", "GSAG", "GSBG", "SAGA"])
def test_a_format_is_known_by_its_content(tmp_path, driver):
    formats.write_raster(tmp_path / "a.tif", Raster(VALUES, GRID))
    path = tmp_path / ("b.sdat" if driver == "SAGA" else "b.dat")
    rasterio.shutil.copy(tmp_path / "a.tif", path, driver=driver)
    found = formats.read_raster(path)
    assert found.grid.matches(GRID)
    assert_allclose(found.values, VALUES)


def test_a_grass_grid(tmp_path):
    header = "north: 50\nsouth: 48\neast: 12.5\nwest: 10\nrows: 4\ncols: 5"
    np.savetxt(tmp_path / "a.txt", VALUES, "%.1f", header=header, comments="")
    found = formats.read_raster(tmp_path / "a.txt")
    assert (found.grid.transform, found.values.tolist()) == (GRID.transform, VALUES.tolist())


def test_a_world_file_and_an_old_projection_file_place_a_picture(tmp_path):
    Image.fromarray(VALUES.astype("u1")).save(tmp_path / "a.png")
    (tmp_path / "a.pgw").write_text("30\n0\n0\n-30\n500015\n5199985\n")
    (tmp_path / "a.prj").write_text(
        "Projection UTM\nZone 32\nDatum WGS84\nUnits METERS\nParameters\n"
    )
    grid = formats.read_raster(tmp_path / "a.png").grid
    assert grid.transform == (30, 0, 5e5, 0, -30, 5.2e6)
    assert rasterio.CRS.from_wkt(grid.crs).to_epsg() == 32632


@pytest.mark.parametrize("dtype", ["float32", "int16", "uint8"])
def test_an_alpha_band_of_any_type_marks_voids(tmp_path, dtype):
    place = {"transform": rasterio.Affine(*GRID.transform), "ALPHA": "YES"}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 5, 4, 2, dtype=dtype, **place) as file:
        file.write(np.array([VALUES, 255 * np.tri(4, 5)], dtype))
    assert_array_equal(np.isfinite(formats.read_raster(tmp_path / "a.tif").values), np.tri(4, 5))


def test_a_tiff_s_pages_are_frames(tmp_path):
    first, *others = (Image.fromarray((VALUES + n).astype("f4")) for n in range(3))
    first.save(tmp_path / "a.tif", save_all=True, append_images=others)
    assert formats.read_frames(tmp_path / "a.tif").values[:, 0, 0].tolist() == [100, 101, 102]


@pytest.mark.parametrize(
    "content", [b"P5 2 1 4095\n\x03\xe8\x07\xd0", b"P2\n2 1\n4095\n1000 2000\n"]
)
def test_a_pgm_keeps_its_stored_numbers(tmp_path, content):
    (tmp_path / "a.pgm").write_bytes(content)
    assert formats.read_raster(tmp_path / "a.pgm").values.tolist() == [[1000, 2000]]


@pytest.fixture
def server():
    """The address of a server of this test's own, and the requests that it got."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_error(404)

        do_HEAD = do_GET

    with HTTPServer(("127.0.0.1", 0), Handler) as own:
        threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{own.server_port}", requests
        own.shutdown()


def vrt(source):
    return (
        '<VRTDataset rasterXSize="5" rasterYSize="4"><VRTRasterBand dataType="Float64" band="1">'
        f'<SimpleSource><SourceFilename relativeToVRT="1">{source}</SourceFilename></SimpleSource>'
        "</VRTRasterBand></VRTDataset>"
    )


@pytest.mark.parametrize("source", ["/vsicurl/{}/a.tif", "{}/a.tif", "WMS:{}/wms", "inner.tif"])
@pytest.mark.parametrize("name", ["a.vrt", "a.tif"])
def test_no_file_opens_an_address(tmp_path, server, source, name):
    address, requests = server
    (tmp_path / "inner.tif").write_text(vrt(f"/vsicurl/{address}/b.tif"))
    (tmp_path / name).write_text(vrt(source.format(address)))
    for path in (tmp_path / name, f"{address}/c.tif"):
        with pytest.raises(InputError):
            formats.read_raster(path)
    assert not requests
