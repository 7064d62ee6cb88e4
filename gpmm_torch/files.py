"""Writing files so that a failure, or Ctrl-C, leaves whatever was there before."""

import contextlib
import os
import stat
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from gpmm_torch.errors import InputError

PathLike = str | os.PathLike[str]


def same_file(first: PathLike, second: PathLike) -> bool:
    """Whether two paths name one file, through any links. Neither has to exist."""
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def check_writable(path: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any work is done, a target that cannot be written or is one of `inputs`."""
    target = Path(os.path.realpath(path))
    if any(same_file(path, source) for source in inputs):
        raise InputError(f"{path} is an input, and writing would replace it. Choose another name.")
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    _refuse_read_only(path)
    if _is_stream(path):
        return
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {Path(path).parent}. Create it first.")
    try:
        with contextlib.suppress(FileNotFoundError):
            target.lstat()  # A name that is too long fails here.
        # Permission bits do not show a read-only mount or a full quota; trying does.
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which becomes `path` if the block succeeds.

    A symbolic link is written through, and a file that is replaced keeps its permissions. A pipe
    or device cannot be replaced, so it is yielded as it is.
    """
    if _is_stream(path):
        yield Path(path)
        return
    _refuse_read_only(path)
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".gpmm-{uuid.uuid4().hex[:12]}{Path(path).suffix}")
    try:
        try:
            temporary.touch(exist_ok=False)
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        mode = stat.S_IMODE((target if target.exists() else temporary).stat().st_mode)
        temporary.chmod(mode | stat.S_IWUSR)  # Before writing, so that a private file is never exposed.
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.chmod(mode)  # Some writers swap the file they are given for a private one.
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _refuse_read_only(path: PathLike) -> None:
    """Renaming over a file needs no permission to write it, and neither does the superuser."""
    if os.path.exists(path) and not (os.access(path, os.W_OK) and os.stat(path).st_mode & 0o222):
        raise InputError(f"{path} is read-only. Choose another name, or change its permissions.")


def _is_stream(path: PathLike) -> bool:
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
