"""Version 0.1.0 as a peer, taken from the repository's history."""

import io
import subprocess
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[1]
COMMIT = "de7a321"


@contextmanager
def released():
    """A folder that holds its source."""
    archive = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive)) as files,
    ):
        files.extractall(folder, filter="data")
        yield Path(folder)
