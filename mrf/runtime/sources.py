"""A digest of a module's source and of all the source that it imports from its own tree."""

import hashlib
import re
from functools import cache
from pathlib import Path

# A kernel sees only its module's globals, so imports inside functions do not matter.
_IMPORT = re.compile(rb"^(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)


def _file_of(root: Path, module: bytes) -> Path | None:
    stem = root.joinpath(*module.decode().split("."))
    return next((p for p in (stem.with_suffix(".py"), stem / "__init__.py") if p.is_file()), None)


@cache
def _read(root: Path, path: Path) -> tuple[bytes, frozenset[Path]]:
    """The hash of one file, and the files under `root` that it imports."""
    source, imported = path.read_bytes(), set()
    for parent, members, plain in _IMPORT.findall(source):
        module = _file_of(root, parent or plain)
        if plain or module is None or module.name != "__init__.py":
            imported.add(module)
        else:
            names = re.findall(rb"\w+", members)
            imported.update(_file_of(root, parent + b"." + name) or module for name in names)
    return hashlib.sha256(source).digest(), frozenset(filter(None, imported))


@cache
def source_digest(module: str, file: str) -> str:
    """It changes whenever the code or the constants that a kernel of `module` can reach do."""
    path = Path(file)
    root = path.parents[module.count(".") + (path.name == "__init__.py")]
    reached, waiting = {path}, [path]
    while waiting:
        new = _read(root, waiting.pop())[1] - reached
        reached |= new
        waiting += new
    return hashlib.sha256(b"".join(_read(root, each)[0] for each in sorted(reached))).hexdigest()
