"""Output files that appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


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
    target = Path(os.path.realpath(path))
    if target.exists():
        if not target.is_file():
            raise FileExistsError(f"{path} exists and is not an ordinary file, so it will not be replaced")
        if not overwrite:
            raise FileExistsError(f"{path} exists; choose another name, or replace it with --force")
    temporary = target.with_name(f".partial-{secrets.token_hex(4)}-{target.name[-50:]}")
    try:
        temporary.touch(exist_ok=False)
        temporary.unlink()
    except OSError as error:
        raise type(error)(f"{path} cannot be written: {error.strerror}") from None
    try:
        yield temporary
        if temporary.is_file():
            with open(temporary, "r+b") as file:
                os.fsync(file.fileno())
    except BaseException:
        if temporary.is_dir():
            shutil.rmtree(temporary, ignore_errors=True)
        else:
            temporary.unlink(missing_ok=True)
        raise
    if temporary.exists():
        if not overwrite and not _claim(temporary, target):
            raise FileExistsError(f"{path} has appeared in the meantime; the result is in {temporary}")
        os.replace(temporary, target)
        # Renaming a file onto its own hard link leaves both names.
        temporary.unlink(missing_ok=True)


def _claim(temporary: Path, target: Path) -> bool:
    """Take the name `target` unless it is taken, in one step where the file system has hard links."""
    try:
        os.link(temporary, target)
    except OSError:
        return not target.exists()
    return True
