import struct
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gibbsfield import formats
from gibbsfield.grid import parse_crs
from mrf.errors import InputError, InputWarning, MissingExtraError

laspy = pytest.importorskip("laspy")


def cloud(path):
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.offsets = [600_000, 5_100_000, 0]
    header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(parse_crs("EPSG:32632").to_wkt()))
    points = laspy.LasData(header)
    points.x, points.y, points.z = np.arange(5) + np.array([[600_000.25], [5_100_000], [10]])
    points.classification = [2, 6, 2, 7, 1]
    points.withheld = [0, 0, 0, 0, 1]
    points.intensity = [5, 6, 7, 8, 9]
    points.write(path)
    return path


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_classes_noise_and_crs(tmp_path, name):
    path = cloud(tmp_path / name)
    ground = formats.read_points(path, classes=[2])
    assert_allclose(
        [ground.x, ground.values], [[600_000.25, 600_002.25], [10, 12]], atol=1e-9, rtol=0
    )
    assert parse_crs(ground.crs).to_epsg() == 32632
    with pytest.warns(InputWarning, match="skipped 2 points"):
        assert formats.read_points(path, "Intensity").values.tolist() == [5, 6, 7]
    with pytest.raises(InputError, match=r"class 9; its classes are: 1 \(1\), 2 \(2\)"):
        formats.read_points(path, classes=[9])
    with pytest.raises(InputError, match=r"no dimension 'depth'; it has .*intensity"):
        formats.read_points(path, "depth")
    with pytest.raises(InputError, match="no columns to choose"):
        formats.read_points(path, x="east")


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
@pytest.mark.parametrize("field", [100, 243, 247])
def test_a_header_that_claims_too_much(tmp_path, saved, name, field):
    whole = cloud(tmp_path / name).read_bytes()
    with pytest.raises(InputError, match="header claims"):
        formats.read_points(
            saved(whole[:field] + struct.pack("<I", 2**31) + whole[field + 4 :], name)
        )


def test_a_missing_extra_gives_its_hint(tmp_path, monkeypatch):
    path = cloud(tmp_path / "a.las")
    monkeypatch.setitem(sys.modules, "laspy", None)
    with pytest.raises(MissingExtraError, match=r"\[lidar\]"):
        formats.read_points(path)
