"""Outputs that appear together, or not at all."""

import os
import re
import secrets
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import overload

from gibbsfield.formats.source import PathLike
from mrf.errors import GibbsfieldError, InputError

_PREFIX = ".gibbsfield-"
_HIDDEN_PART = re.compile(re.escape(_PREFIX) + r"\w+[/\\]new[/\\]")


def _same_file(one: Path, other: Path) -> bool:
    return one == other or (one.exists() and other.exists() and one.samefile(other))


def _companions(path: Path) -> list[Path]:
    """The files that describe `path` to GIS programs, and would misdescribe its successor."""
    found = [path.with_name(path.name + ending) for ending in (".aux.xml", ".ovr", ".msk")]
    if path.suffix.lower() == ".asc" and not path.with_suffix(".shp").exists():
        found.append(path.with_suffix(".prj"))
    return [companion for companion in found if companion.is_file()]


class Stage:
    """Hands out temporary paths, each in a hidden folder beside the file that it will become."""

    def __init__(self, inputs: Iterable[PathLike | None]) -> None:
        self._inputs = [Path(path).resolve() for path in inputs if path is not None]
        self._claimed: list[Path] = []
        self._folders: dict[Path, Path] = {}  # hidden folder: where its files go
        self._links: dict[Path, Path] = {}  # staged file: what its name is a link to

    @overload
    def __call__(self, path: PathLike, suffixes: Collection[str] | None = None) -> Path: ...
    @overload
    def __call__(self, path: None, suffixes: Collection[str] | None = None) -> None: ...
    def __call__(
        self, path: PathLike | None, suffixes: Collection[str] | None = None
    ) -> Path | None:
        """Check that `path` can be written and has one of `suffixes`, and give its stand-in."""
        if path is None:
            return None
        path = Path(path)
        target = path.resolve()
        self._check(target, self._claimed)
        if suffixes is not None and path.suffix.lower() not in map(str.lower, suffixes):
            raise InputError(
                f"{path}: the extension picks the format, and must be one of {', '.join(suffixes)}"
            )
        if not target.parent.is_dir():
            raise InputError(f"{path}: there is no folder {path.parent}")
        self._claimed.append(target)
        staged = self._hide(target.parent, target.parent) / path.name
        self._links[staged] = target
        return staged

    def folder(self, path: PathLike) -> Path:
        """A stand-in for a folder, which need not exist. Other files in it are left alone."""
        target = Path(path).resolve()
        nearest = next(folder for folder in (target, *target.parents) if folder.exists())
        if not nearest.is_dir():
            raise InputError(f"{path}: {nearest.name} is a file, not a folder")
        return self._hide(nearest, target)

    def _hide(self, inside: Path, destination: Path) -> Path:
        hidden = inside / f"{_PREFIX}{secrets.token_hex(6)}"
        self._folders[hidden] = destination  # first, or Ctrl-C could leave it behind
        try:
            hidden.mkdir(0o700)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(inside)) from None
        (hidden / "new").mkdir()
        return hidden / "new"

    def _check(self, target: Path, others: Iterable[Path]) -> None:
        if any(_same_file(target, source) for source in self._inputs):
            raise InputError(f"{target} is an input, and is not replaced; choose another name")
        if target in others:
            raise InputError(f"{target} is named for two outputs; give each its own name")
        if target.exists() and not target.is_file():
            raise InputError(f"{target} is a folder or a device; name a file to write")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{target} is read-only; choose another name")

    def _plan(self) -> dict[Path, tuple[Path | None, Path]]:
        """For each path that changes: its new content (None to go), and where the old is kept."""
        plan: dict[Path, tuple[Path | None, Path]] = {}
        for hidden, destination in self._folders.items():
            for staged in sorted(filter(Path.is_file, (hidden / "new").rglob("*"))):
                target = self._links.get(staged, destination / staged.relative_to(hidden / "new"))
                self._check(target, plan)
                with staged.open("rb+") as file:
                    os.fsync(file.fileno())  # Some file systems report a full disk only now.
                if target.exists():
                    shutil.copymode(target, staged)
                plan[target] = staged, hidden / f"old{len(plan)}"
        for target, (_, kept) in list(plan.items()):
            for stale in _companions(target) if target.exists() else ():
                if stale not in self._inputs:
                    plan.setdefault(stale, (None, kept.with_name(f"old{len(plan)}")))
        return plan

    def _commit(self) -> None:
        plan = self._plan()
        try:
            for target, (staged, kept) in plan.items():
                target.parent.mkdir(parents=True, exist_ok=True)
                if staged is None:
                    os.replace(target, kept)
                    continue
                if target.exists():
                    try:
                        os.link(target, kept)
                    except OSError:
                        os.replace(target, kept)
                os.replace(staged, target)
        except BaseException:
            for target, (staged, kept) in plan.items():
                with suppress(OSError):
                    if kept.exists():
                        os.replace(kept, target)
                    elif staged is not None and not staged.exists():
                        target.unlink()
            raise

    def _discard(self) -> None:
        for hidden in self._folders:
            shutil.rmtree(hidden, ignore_errors=True)


@contextmanager
def staged_outputs(inputs: Iterable[PathLike | None] = ()) -> Iterator[Stage]:
    """Collect outputs under temporary names, and move them into place if the block succeeds.

    Call the stage with each output's path before the long work, and write to the path that it
    returns. Files written beside that path, such as a ``.prj``, move with it. After an error or
    Ctrl-C nothing new is left, and existing files are as they were. None of `inputs` is replaced.
    """
    stage = Stage(inputs)
    try:
        yield stage
        stage._commit()
    except GibbsfieldError as error:
        error.args = tuple(_HIDDEN_PART.sub("", a) if isinstance(a, str) else a for a in error.args)
        raise
    except OSError as error:
        if error.filename is not None:
            error.filename = _HIDDEN_PART.sub("", str(error.filename))
        raise
    finally:
        stage._discard()


@contextmanager
def staged_output(path: PathLike, suffixes: Collection[str] | None = None) -> Iterator[Path]:
    """`staged_outputs` for one file. A failure to write names that file."""
    with staged_outputs() as stage:
        staged = stage(path, suffixes)
        try:
            yield staged
        except OSError as error:
            raise OSError(error.errno, error.strerror or str(error), str(path)) from None
