"""A damaged file gives a result or an error that names it: never a traceback, and never a hang."""

import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gibbsfield import formats
from gibbsfield.grid import Grid, Raster
from mrf.errors import InputError, InputWarning

GRID = Grid.from_region((0, 3, 0, 2), 1)
RING = [[0, 0], [2.5, 0.5], [1, 3], [0, 0]]
FEATURE = {
    "type": "Feature",
    "properties": {"z": 1},
    "geometry": {"type": "Polygon", "coordinates": [RING]},
}
TEXTS = {
    "a.csv": 'Title\nname,lon,lat,z\n"A, b",1.5,2,3\nC,4,5.25,\nD,7,8,9\n',
    "b.csv": "x;y;z\n1,5;2;3\n4;5,25;6\n1,5;5,25;1\n",
    "a.xyz": "  1.5   2.0   3\n  4.0         6\n  7.0   8.0   9\n",
    "m.csv": ",V1,V2,V3,V4\n1,1,2,3,4\n2,5,6,7,8\n",
    "a.asc": "ncols 2\nnrows 2\nxllcorner 0\nyllcenter 0\ncellsize 1\nnodata_value -1\n1 2\n3 -1\n",
    "a.txt": "> a\n0 0\n1 1.5\n\n2 2\n3 3\n",
    "a.bln": "2,1\n0,0\n1,1\n",
    "a.geojson": json.dumps({"crs": {"name": "EPSG:4326"}, "features": [FEATURE]}),
    "b.geojson": json.dumps({**FEATURE, "geometry": {"type": "MultiPoint", "coordinates": RING}}),
}
READERS = [
    formats.is_raster,
    formats.read_points,
    formats.read_places,
    formats.read_polylines,
    formats.read_raster,
    formats.read_image,
    formats.read_flo,
    lambda path: formats.read_mask(path, GRID),
]
PIECES = [
    *(bytes([byte]) for byte in b"\n\r\t ,;|\"'#>-.e0[]{}:\0\xff"),
    *(
        b"",
        b"nan",
        b"1e999",
        b"1e308",
        b"1e-320",
        b"9" * 30,
        b"null",
        b"true",
        b"[]",
        b"\xff\xfe",
        b"\xc2\xb2",
    ),
]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 999),
        st.sampled_from([0, 1, 1, 2, 5, 999]),
        st.sampled_from(PIECES) | st.binary(max_size=4),
    ),
    min_size=1,
    max_size=4,
)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    for name, text in TEXTS.items():
        (folder / name).write_text(text)
    for name in ("a.npy", "a.pfm", "a.png", "a.tif"):
        formats.write_raster(folder / name, Raster(np.arange(12).reshape(3, 4), GRID))
    formats.write_flo(folder / "a.flo", np.ones((2, 3, 2)))
    return folder


def read_every_way(path):
    for read in READERS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            try:
                result = read(path)
            except InputError as error:
                result = error
        if isinstance(result, InputError):
            assert path.name in str(result)
            assert "\n" not in str(result)
        elif isinstance(result, formats.Points):
            assert np.isfinite([result.x, result.y, result.values]).all()


@pytest.mark.parametrize("name", [*TEXTS, "a.npy", "a.pfm", "a.png", "a.tif", "a.flo"])
@settings(max_examples=40)
@given(edits=EDITS)
def test_damaged_files(samples, name, edits):
    content = bytearray((samples / name).read_bytes())
    for place, length, piece in edits:
        start = place % (len(content) + 1)
        content[start : start + length] = piece
    (samples / f"damaged-{name}").write_bytes(content)
    read_every_way(samples / f"damaged-{name}")


@settings(max_examples=60)
@given(
    st.recursive(
        st.none() | st.floats() | st.sampled_from(["Point", "LineString", "Polygon", "1", RING]),
        lambda inner: (
            st.lists(inner, max_size=3)
            | st.dictionaries(
                st.sampled_from(
                    ["type", "coordinates", "features", "geometry", "properties", "crs"]
                ),
                inner,
            )
        ),
        max_leaves=8,
    )
)
def test_json_of_any_shape(samples, document):
    (samples / "any.geojson").write_text(json.dumps(document))
    read_every_way(samples / "any.geojson")


@pytest.mark.parametrize("piece", [" ", "1", "1,", "1 ", '"', "#", "-", "(", "\n", "=1 "])
def test_a_long_run_of_one_thing_is_no_hang(samples, piece):
    (samples / "long.csv").write_text(piece * 20_000 + "x\n1,2,3\n")
    read_every_way(samples / "long.csv")
