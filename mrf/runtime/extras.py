"""Import optional dependencies, with an install hint when one is missing."""

import importlib
from typing import Any

from mrf.errors import MissingExtraError


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, which the extra named `extra` installs and `purpose` needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'{purpose} needs {module}: run pip install ".[{extra}]" in the gibbsfield checkout'
        ) from error
