"""Version 0.1.0 as a peer, taken from the repository's history."""

import io
import subprocess
import sys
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


def now_and_released(script):
    """The numbers that a script prints, with this source and with that one."""
    with released() as old:
        command = [sys.executable, "-c", script]
        printed = [
            subprocess.check_output(command, cwd=source, env={"PYTHONPATH": source})
            for source in (ROOT, old)
        ]
    return [[float(word) for word in text.split()] for text in printed]
