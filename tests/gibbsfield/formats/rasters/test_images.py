import struct

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, PngImagePlugin

from gibbsfield import formats
from mrf.errors import InputError

GREY = np.array([[0, 51, 102], [153, 204, 255]], dtype=np.uint8)
COLOUR = np.dstack([GREY, GREY[::-1], 255 - GREY])


@pytest.mark.parametrize(("order", "scale"), [("<", b"-1.0"), (">", b"1.0"), ("<", b"-0.003922")])
def test_pfm_rows_run_upwards_and_inf_is_unknown(saved, order, scale):
    header = b"Pf\n3 2\n" + scale + b"\n"
    path = saved(header + struct.pack(f"{order}6f", 1, 2, 3, 4, 5, 6), "a.pfm")
    assert_array_equal(formats.read_raster(path).values, [[4, 5, 6], [1, 2, 3]])
    path = saved(header + struct.pack(f"{order}6f", 1, np.inf, 3, 4, 5, 6), "a.pfm")
    assert_array_equal(formats.read_raster(path).values[1], [1, np.nan, 3])


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_sixteen_bits_are_read_exactly(tmp_path, channels):
    levels = np.array([[0, 255], [256, 65535]], dtype=np.uint16)
    bands = np.stack([levels] * channels)
    if channels % 2 == 0:
        bands[-1] = 65535
    with rasterio.open(tmp_path / "a.png", "w", "PNG", 2, 2, channels, dtype="uint16") as file:
        file.write(bands)
    assert_array_equal(formats.read_raster(tmp_path / "a.png").values, levels)
    assert_array_equal(formats.read_image(tmp_path / "a.png"), levels / 65535)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "P"])
def test_grey_is_grey_however_it_is_stored(tmp_path, mode, suffix):
    image = Image.fromarray(GREY).convert("RGB")
    (image.quantize(6) if mode == "P" else image.convert(mode)).save(tmp_path / f"a{suffix}")
    assert_array_equal(formats.read_image(tmp_path / f"a{suffix}"), GREY / 255)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".bmp", ".gif", ".ppm"])
def test_colour_and_its_luma(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    Image.fromarray(COLOUR).save(path)
    assert_array_equal(formats.read_image(path), COLOUR / 255)
    luma = np.asarray(Image.fromarray(COLOUR).convert("L")) / 255
    assert_allclose(formats.read_image(path, grey=True), luma, atol=1 / 255)


def test_arrays_of_bytes_and_of_floats_agree(tmp_path):
    for stored in (COLOUR, COLOUR / 255):
        np.save(tmp_path / "a.npy", stored)
        assert_array_equal(formats.read_image(tmp_path / "a.npy"), COLOUR / 255)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_transparent_pixels(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    Image.fromarray(np.dstack([GREY] * 3 + [255 * (GREY != 51)]).astype(np.uint8)).save(path)
    assert_array_equal(formats.read_image(path), GREY / 255)
    assert_array_equal(np.isnan(formats.read_image(path, transparent=np.nan)), GREY == 51)
    assert_array_equal(formats.read_raster(path).values, np.where(GREY == 51, np.nan, GREY))


def test_a_cameras_rotation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(GREY).save(tmp_path / "a.png", exif=exif)
    assert_array_equal(formats.read_image(tmp_path / "a.png"), np.rot90(GREY, -1) / 255)


def test_a_height_map_spans_sixteen_bits(tmp_path):
    formats.write_raster(tmp_path / "a.png", [[-10, 0, 20]])
    with Image.open(tmp_path / "a.png") as image:
        assert np.asarray(image).tolist() == [[0, 21845, 65535]]
    formats.write_raster(tmp_path / "a.png", [[7, 7]])
    assert formats.read_raster(tmp_path / "a.png").values.tolist() == [[7, 7]]


def test_a_png_that_claims_too_much(tmp_path, saved):
    formats.write_image(tmp_path / "a.png", COLOUR / 255)
    assert_array_equal(formats.read_image(tmp_path / "a.png"), COLOUR / 255)
    whole = (tmp_path / "a.png").read_bytes()
    with pytest.raises(InputError, match="header claims 9000 x 9000"):
        formats.read_image(saved(whole[:16] + struct.pack(">II", 9000, 9000) + whole[24:], "b.png"))


def test_flow_files(tmp_path, saved):
    stored = b"PIEH" + struct.pack("<ii4f", 2, 1, 1.5, -2, 1e10, 1e10)
    flow = formats.read_flo(saved(stored, "a.flo"))
    assert_array_equal(flow, [[(1.5, -2), (np.nan, np.nan)]])
    formats.write_flo(tmp_path / "b.flo", flow)
    assert (tmp_path / "b.flo").read_bytes() == stored
    for width in (2**30, -2):
        with pytest.raises(InputError, match="header claims"):
            formats.read_flo(saved(b"PIEH" + struct.pack("<ii", width, 1), "a.flo"))


def test_an_array_of_many_channels_is_no_picture(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((2, 3, 5)))
    with pytest.raises(InputError, match="up to 4 colours"):
        formats.read_image(tmp_path / "a.npy")


def test_a_height_map_of_a_later_version_is_refused(tmp_path):
    notes = PngImagePlugin.PngInfo()
    notes.add_text("gibbsfield height map", '{"version": 2}')
    Image.fromarray(GREY.astype(np.uint16)).save(tmp_path / "a.png", pnginfo=notes)
    with pytest.raises(InputError, match="its version is 2; upgrade"):
        formats.read_raster(tmp_path / "a.png")
