"""Checks on paths, and writing that leaves either the old file or the whole new one."""

import glob
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from torchcf.errors import InputError

PathLike = str | os.PathLike[str]


def _at_home(path: PathLike) -> Path:
    """The path with ~ replaced by the home folder, since no shell does that for a path in a config."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path.expanduser raises for a name such as ~draft)


def expanded(paths: PathLike | Sequence[PathLike]) -> list[str]:
    """The paths, with each pattern such as draw*.mat replaced by its files. Windows shells leave that to the program.

    A name that exists is never a pattern. A pattern that matches nothing stays, so that the error can name it.
    """
    found: list[str] = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        is_pattern = set("*?[") & set(os.fspath(path)) and not os.path.lexists(_at_home(path))
        matches = sorted(glob.glob(str(_at_home(path)))) if is_pattern else []  # noqa: PTH207 (it may be absolute)
        found += matches or [os.fspath(path)]
    return found


def existing(path: PathLike) -> Path:
    """Return the path, after checking that it is a file and is not empty."""
    path = _at_home(path)
    if not path.is_file():
        raise InputError(f"{path} is a folder: name a file" if path.is_dir() else f"{path} does not exist")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty: save or copy it again")
    return path


def writable(path: PathLike, suffixes: Iterable[str], inputs: Iterable[PathLike | None] = ()) -> Path:
    """Return the path, after checking that it has one of `suffixes`, can be written, and is none of the `inputs`."""
    path, suffixes = _at_home(path), list(suffixes)
    if path.is_dir():
        raise InputError(f"the output {path} is a folder: name a file")
    for source in inputs:
        if source and path.exists() and _at_home(source).exists() and path.samefile(_at_home(source)):
            raise InputError(f"the output {path} would overwrite the input: choose another name")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"the output {path} must end in {' or '.join(suffixes)}")
    writable_folder(path.parent)
    return path


def writable_folder(path: PathLike) -> Path:
    """Return the path, after checking that it is a folder that can be written to, or can be made."""
    path = _at_home(path)
    nearest = next(folder for folder in (path.absolute(), *path.absolute().parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} is not a folder that can be written to: choose another output")
    return path


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` when the block ends without an error."""
    path = _at_home(path).resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="replace"))


def found_from(folder: Path, name: Any) -> Any:
    """An input that a config in `folder` names: beside the config or, failing that, in the working folder.

    A list is taken entry by entry. What has no suffix, as a preset or a shipped model, is no file and stays.
    """

    def found(path: Path) -> Path:
        beside = (folder.resolve() if ".." in path.parts else folder) / path
        return path if path.exists() and not beside.exists() else beside

    return _each_file(name, found)


def named_from(folder: Path, name: Any) -> Any:
    """The inverse of `found_from`: an input as a config in `folder` must name it."""

    def relative(path: Path) -> Path:
        here, there = folder.resolve(), path.resolve()
        return Path(os.path.relpath(there, here)) if there.drive == here.drive else there

    return _each_file(name, relative)


def _each_file(name: Any, change: Callable[[Path], Path]) -> Any:
    if isinstance(name, list):
        return [_each_file(part, change) for part in name]
    return os.path.normpath(change(_at_home(name))) if isinstance(name, str) and Path(name).suffix else name
