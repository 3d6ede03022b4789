"""The file from which `track` resumes: named arrays and a header in JSON, as NetCDF or .npz."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gibbsfield.formats.source import PathLike, decoding, writing_netcdf
from mrf.errors import InputError
from mrf.runtime.extras import import_extra

STATE_SUFFIXES = (".nc", ".npz")
_VERSION = 1
_OWN = ("version", "header", "checksum")


def _checksum(header: str, arrays: Mapping[str, Any]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(arrays):
        digest.update(np.asarray(arrays[name], "<f8").tobytes())
    return digest.hexdigest()


def write_state(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write to exactly this name, which should be a staged one."""
    text = json.dumps(header, default=lambda number: number.tolist())
    own = dict(zip(_OWN, (_VERSION, text, _checksum(text, arrays)), strict=True))
    if path.suffix.lower() == ".npz":
        with path.open("wb") as file:
            np.savez_compressed(file, **own, **arrays)  # type: ignore[arg-type]
        return
    library = import_extra("netCDF4", "netcdf", f"writing {path}")
    with writing_netcdf(path), library.Dataset(path, "w") as file:
        file.setncatts(own | {"title": "the state of gibbsfield track"})
        for name, given in arrays.items():
            values = np.asarray(given)
            axes = [file.createDimension(f"{name}_{at}", n) for at, n in enumerate(values.shape)]
            file.createVariable(name, values.dtype, axes, zlib=True)[...] = values


def read_state(path: PathLike) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays. Nothing in the file is run.

    Raises
    ------
    InputError
        If it is another kind of file, is damaged, or is of a later version.
    """
    is_npz = Path(path).suffix.lower() == ".npz"
    library = None if is_npz else import_extra("netCDF4", "netcdf", f"reading {path}")
    with decoding(path, "a state of track"):
        if library is None:
            with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                arrays = {name: archive[name] for name in archive.files}
            own = {name: arrays.pop(name).item() for name in _OWN if name in arrays}
        else:
            with library.Dataset(Path(path).absolute()) as dataset:
                dataset.set_auto_mask(False)
                own = {name: dataset.getncattr(name) for name in dataset.ncattrs()}
                variables = dataset.variables if "checksum" in own else {}
                arrays = {name: variable[...] for name, variable in variables.items()}
        if not own.keys() >= set(_OWN):
            raise InputError(
                f"{path} is not a state of track, and is not replaced; choose another name"
            )
        if own["version"] != _VERSION:
            raise InputError(
                f"{path} is a state of version {own['version']}; this program reads {_VERSION}"
            )
        if own["checksum"] != _checksum(own["header"], arrays):
            raise InputError(f"{path} is damaged, as its checksum does not match")
        return json.loads(own["header"]), arrays
