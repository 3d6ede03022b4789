"""GDAL follows whatever a file refers to. These checks keep it to files on this machine."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from gibbsfield.formats.source import PathLike, quoted
from mrf.errors import InputError

# Behind the checks: no name passes GDAL's network file systems.
SETTINGS = {"CPL_VSIL_CURL_ALLOWED_FILENAME": "none", "GDAL_VRT_ENABLE_PYTHON": "NO"}

_SOURCES = ("sourcefilename", "sourcedataset")
# Parts of a VRT that open datasets of their own, or move where its sources are looked for.
_REFUSED = re.compile(r"dempath|geoloctransformer|verticalshiftgrids|root_path|vrtprocessed.*")
_ADDRESS = re.compile(r"://|/vsi|^\\\\", re.I)
_VARIABLE = re.compile(r'(?:NETCDF|HDF5):"?([^"]+?)"?:/*[\w/]+', re.I)
_MARKUP = re.compile(rb"(\xef\xbb\xbf)?\s*[<{][^\0]{12}|[^\0]*<(VRT|GDAL|W[CM]T?S|TileMap)", re.I)


def _refuse(path: PathLike, what: object) -> InputError:
    return InputError(
        f"{path} refers to {quoted(what)}, but only plain local files are read; download the "
        "data, or convert them with gdal_translate"
    )


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def require_plain_sidecars(path: Path) -> None:
    """GDAL opens masks, overviews and translated data with any driver that will have them."""
    for ending in (".msk", ".MSK", ".ovr", ".OVR"):
        if (beside := Path(f"{path}{ending}")).is_file():
            if not re.match(rb"II[*+]\0|MM\0[*+]|EHFA_HEADER_TAG\0", _start(beside)):
                raise InputError(f"{beside} is no TIFF, and might refer to anything; remove it")
            require_plain_sidecars(beside)
    for header, word in (
        (f"{path}.aux.xml", b"overview_file"),
        (path.with_suffix(".ers"), b"translated"),
    ):
        if Path(header).is_file() and word in Path(header).read_bytes().lower():
            raise _refuse(header, "another dataset")


def require_no_service(path: Path) -> None:
    """Whatever its name, a VRT's source is opened as what its first bytes say."""
    if _MARKUP.match(_start(path)):
        raise _refuse(path, "a service")


def vrt_sources(path: Path) -> Iterator[tuple[Path, bool]]:
    """Each file that a VRT reads, and whether GDAL opens it as a raster, not as plain bytes."""
    text = path.read_bytes()
    if re.search(rb"<!(DOCTYPE|ENTITY)", text, re.I):
        raise _refuse(path, "a document type")
    for parent in ElementTree.fromstring(text).iter():
        is_raw = parent.get("subClass") == "VRTRawRasterBand" and len(parent.attrib) == len(
            {key.lower() for key in parent.attrib}
        )
        # GDAL ignores letter case, and takes an attribute for an element.
        members = [(child.tag, child.text or "", child.attrib) for child in parent]
        members += [(key, value, {}) for key, value in parent.attrib.items()]
        for tag, value, attributes in members:
            tag, name = tag.rpartition("}")[2].lower(), value.strip()
            if _REFUSED.fullmatch(tag) or _REFUSED.fullmatch(name.lower()):
                raise _refuse(path, name or tag)
            is_remark = tag in ("mdi", "description") and "_file" not in str(attributes).lower()
            if _ADDRESS.search(name) and not is_remark and not re.match(r"[A-Z_]+\[", name):
                raise _refuse(path, name)
            if tag in _SOURCES:
                yield _source(path, name, attributes), not is_raw


def _source(path: Path, name: str, attributes: dict[str, str]) -> Path:
    if variable := _VARIABLE.fullmatch(name):
        name = variable[1]
    if re.search(r"^\w{2,}:|[<{]", name):  # a connection, or a dataset given in place
        raise _refuse(path, name)
    flags = [value for key, value in attributes.items() if key.lower() == "relativetovrt"]
    if flags not in ([], ["0"], ["1"]):
        raise _refuse(path, f"relativeToVRT={flags[0]}")
    source = (path.resolve().parent if flags == ["1"] else Path.cwd()) / name
    if not source.is_file():
        raise InputError(f"{path} refers to {source}, but there is no such file")
    return source
