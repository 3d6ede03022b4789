"""Arrays by name, from JSON, NumPy's .npz or MATLAB's .mat."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from gibbsfield.formats.source import PathLike, decoding, format_of
from gibbsfield.formats.text import read_text
from mrf.errors import InputError

NAMED_ARRAY_SUFFIXES = (".json", ".npz", ".mat")


def read_named_arrays(path: PathLike) -> dict[str, Any]:
    """What the file holds. JSON must be one object, and its null is NaN."""
    format_of(path)
    suffix = Path(path).suffix.lower()
    if suffix == ".npz":
        with decoding(path, "a NumPy archive"), np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    if suffix == ".mat":
        from scipy.io import loadmat

        with decoding(path, "a MATLAB file"):
            held = loadmat(path)
        numbers = {name: value for name, value in held.items() if not name.startswith("__")}
        return {name: a[0, 0] if a.shape == (1, 1) else a for name, a in numbers.items()}
    with decoding(path, "JSON"):
        held = json.loads(read_text(path))
    if not isinstance(held, dict):
        raise InputError(f'{path} must hold one object, such as {{"A": [[1, 0.1], [0, 1]]}}')
    return held
