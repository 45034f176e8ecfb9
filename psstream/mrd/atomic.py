"""The writer of every output: files and folders appear together and whole, or not at all."""

import errno
import itertools
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from types import TracebackType
from typing import Self

from .signals import uninterrupted

PathLike = str | os.PathLike[str]

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Short enough to leave room for a label or a prefix, even in characters of four bytes.
_MOST_NAME_CHARACTERS = 55


@dataclass(frozen=True)
class _Output:
    """`name` is as the user knows it, and `target` is where its links lead. Only a folder has `members`."""

    name: Path
    target: Path
    temporary: Path
    members: re.Pattern[str] | None = None


class CutOffError(ValueError):
    """An input ends early, and what it gives would replace an earlier output."""

    def __str__(self) -> str:
        return "the input is cut off, so it replaces nothing; copy it again, or delete the earlier output"


class Outputs:
    """Files and folders that are written under hidden names, and take their own as the `with` block ends.

    If the block raises, or one of them cannot take its name, nothing is replaced. An output of which the
    block makes nothing is left alone. `inputs` are never replaced, whatever `overwrite` says.
    `is_cut_off` is asked before anything is replaced. If it says so, the outputs are set aside as partial.
    """

    def __init__(
        self, overwrite: bool = False, inputs: Iterable[PathLike] = (), is_cut_off: Callable[[], bool] = bool
    ) -> None:
        self.overwrite, self._inputs, self._is_cut_off = overwrite, list(inputs), is_cut_off
        self._outputs: list[_Output] = []
        self._obsolete: list[Path] = []
        self._new_folders: list[Path] = []

    def __enter__(self) -> Self:
        return self

    def file(self, path: PathLike) -> Path:
        """Give the path to write in place of `path`, which ends like it, or raise `OSError` at once."""
        return self._add(Path(path), None)

    def folder(self, path: Path, members: re.Pattern[str]) -> Path:
        """Like `file`, for one of the folders that together make up their parent, which is made if need be.

        An earlier folder is replaced only if `members` matches every name in it.
        """
        self._make_folder(path.parent)
        return self._add(path, members)

    def remove(self, path: Path) -> None:
        """Delete a file of the earlier output, once the new one is in place."""
        self._obsolete.append(path)

    def check_free(self, path: Path) -> None:
        """Raise if something has this name, and is not to be replaced."""
        if path.exists() and not self.overwrite:
            raise FileExistsError(f"{path} exists; choose another name, or replace it with --force")

    def set_aside(self, label: str) -> list[Path]:
        """Send the outputs to free names that carry `label`, and list those."""
        for own in labels(label):
            names = [
                labelled(output.name.parent, own) / output.name.name
                if output.members
                else labelled(output.name, own)
                for output in self._outputs
            ]
            places = (
                name.parent if one.members else name for one, name in zip(self._outputs, names, strict=True)
            )
            if not any(map(os.path.lexists, places)):
                break
        for name in names:
            self._make_folder(name.parent)
        self._outputs = [
            replace(one, name=name, target=name) for one, name in zip(self._outputs, names, strict=True)
        ]
        self.overwrite, self._obsolete = False, []
        return names

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        names = [output.name for output in self._outputs]
        try:
            if error is None:
                self._finish()
        except OSError as failure:
            error = failure
            raise
        finally:
            with uninterrupted():
                for output in self._outputs:
                    _delete(output.temporary)
                for folder in reversed(self._new_folders):
                    with suppress(OSError):
                        folder.rmdir()
            if names and (number := _lack_of_room(error)):
                raise OSError(number, os.strerror(number), str(names[0])) from error

    def _add(self, path: Path, members: re.Pattern[str] | None) -> Path:
        target = Path(os.path.realpath(path))
        output = _Output(path, target, _hidden(target), members)
        if any(target == other.target for other in self._outputs):
            raise ValueError(f"two outputs would share the name {path}; give each its own")
        self._check(output)
        self._outputs.append(output)
        try:
            output.temporary.mkdir()
            if not members:
                output.temporary.rmdir()
        except OSError as error:
            raise type(error)(f"{path} cannot be written: {error.strerror}") from None
        return output.temporary

    def _check(self, output: _Output) -> None:
        name, target = output.name, output.target
        if not os.path.lexists(target):
            return
        if output.members:
            # Any other folder may hold a scanner's only copy.
            if (
                name.is_symlink()
                or not target.is_dir()
                or not all(map(output.members.fullmatch, os.listdir(target)))
            ):
                raise FileExistsError(f"{name} is not just an earlier export, so it is never replaced")
        elif not target.is_file():
            raise FileExistsError(f"{name} exists and is not an ordinary file, so it will not be replaced")
        if any(os.path.exists(source) and target.samefile(source) for source in self._inputs):
            raise FileExistsError(f"{name} is the input file itself; choose another output")
        self.check_free(name)

    def _make_folder(self, path: Path) -> None:
        self._new_folders += [folder for folder in (*reversed(path.parents), path) if not folder.exists()]
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise type(error)(f"the folder {path} cannot be made: {error.strerror}") from None

    def _finish(self) -> None:
        self._outputs = [output for output in self._outputs if _has_content(output)]
        for output in self._outputs:
            for path in output.temporary.iterdir() if output.temporary.is_dir() else [output.temporary]:
                if path.is_file():
                    with open(path, "r+b") as file:
                        os.fsync(file.fileno())
        is_partial = (
            self.overwrite and any(one.target.exists() for one in self._outputs) and self._is_cut_off()
        )
        with uninterrupted():
            if is_partial:
                cut_off = CutOffError()
                cut_off.add_note(f"the partial result is in {', '.join(map(str, self.set_aside('partial')))}")
                self._take_names()
                raise cut_off
            try:
                self._take_names()
            except OSError as error:
                kept = ", ".join(map(str, self.set_aside("new")))
                self._take_names()
                raise type(error)(f"{error}. Nothing was replaced; the result is in {kept}") from None
            for path in self._obsolete:
                path.unlink(missing_ok=True)

    def _take_names(self) -> None:
        """Put every output in place, or undo it all."""
        for output in self._outputs:
            self._check(output)
        earlier = []
        with ExitStack() as undo:
            # One file replaces another in one step. Otherwise the old all leave before the first new one
            # comes, so that even a killed process leaves no mixture.
            if self.overwrite and (len(self._outputs) > 1 or any(one.members for one in self._outputs)):
                for target in (output.target for output in self._outputs if output.target.exists()):
                    earlier.append(target.rename(_hidden(target, "replaced")))
                    undo.callback(earlier[-1].rename, target)
            for output in self._outputs:
                (os.replace if self.overwrite else _move_to_free_name)(output.temporary, output.target)
                undo.callback(output.target.rename, output.temporary)
            undo.pop_all()
        for path in earlier:
            _delete(path)


@contextmanager
def atomic_output(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Give a temporary path, which takes the place of `path` if the block ends without raising.

    The temporary path does not exist yet and ends like `path`, for writers that go by the suffix. The block
    makes a file or a folder there; if it makes nothing, `path` is left alone.

    Raises
    ------
    OSError
        Before the block runs, if `path` cannot be written, or exists and `overwrite` is false.
    """
    with Outputs(overwrite) as outputs:
        yield outputs.file(path)


def labels(word: str) -> Iterator[str]:
    """Give a word, and then ever new ones: partial, partial2, partial3."""
    return itertools.chain([word], (f"{word}{number}" for number in itertools.count(2)))


def labelled(path: Path, label: str) -> Path:
    """Put a label ahead of the suffix, as in heart-partial.nii.gz."""
    path = Path(os.path.abspath(path)) if path.name in ("", "..") else path
    suffix = "".join(path.suffixes[-2:]) if path.suffix.lower() == ".gz" else path.suffix
    return path.with_name(f"{path.name.removesuffix(suffix)[:_MOST_NAME_CHARACTERS]}-{label}{suffix}")


def warn_of_leftovers(found: Iterable[Path], written: Iterable[Path], warn: Callable[[str], object]) -> None:
    """Name what looks like part of a new output, and is not. It may be wanted, so it is never deleted."""
    if leftovers := sorted(set(found) - set(written)):
        warn(f"left from an earlier run, and not part of this output: {', '.join(map(str, leftovers))}")


def _hidden(target: Path, label: str = "partial") -> Path:
    return target.with_name(f".{label}-{secrets.token_hex(4)}-{target.name[-_MOST_NAME_CHARACTERS:]}")


def _has_content(output: _Output) -> bool:
    if output.members:
        with suppress(OSError):
            output.temporary.rmdir()
    return output.temporary.exists()


def _move_to_free_name(source: Path, target: Path) -> None:
    """Take the name `target` unless it is taken, in one step where the file system has hard links."""
    try:
        os.link(source, target)
    except OSError:
        if target.exists():
            raise FileExistsError(f"{target} has appeared in the meantime") from None
        source.rename(target)
    else:
        source.unlink()


def _delete(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()


def _lack_of_room(error: BaseException | None) -> int | None:
    """Find a full disk's error number, which libraries bury under errors of their own."""
    while isinstance(error, OSError):
        if error.errno in _NO_ROOM:
            return error.errno
        error = error.__cause__
    return None
