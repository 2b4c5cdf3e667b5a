"""What every reader and writer shares."""

import os
import shutil
import tempfile
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hglmm.base.errors import InputError
from hglmm.runtime.memory import TooLargeError

FilePath = str | os.PathLike[str]

MAX_UNPACKED = 4_000_000_000


class UnwritableError(InputError, OSError):
    """A file cannot be written. Whatever had its name is as it was."""

    def __init__(self, message: str, number: int | None = None) -> None:
        super().__init__(message)
        self.errno = number


def as_path(path: FilePath) -> Path:
    """Convert a file's name to a Path, with ~ expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not a {type(path).__name__}.")
    return Path(path).expanduser()


def require_file(path: FilePath) -> Path:
    """Return `path` as a Path, or raise if there is no such file."""
    found = as_path(path)
    if not found.exists() or found.is_dir():
        raise InputError(f"There is no file '{found}'.")
    return found


def check_unpacked(archive: zipfile.ZipFile, path: Path, limit: float = MAX_UNPACKED) -> None:
    """Raise if a zip archive would unpack to more than `limit` bytes."""
    if (size := sum(member.file_size for member in archive.infolist())) > limit:
        raise TooLargeError(f"'{path}' unpacks to {size / 1e9:,.1f} GB; the limit is {limit / 1e9:g} GB.")


@contextmanager
def _report_write_errors(path: Path) -> Iterator[None]:
    """Turn an OSError into an UnwritableError that names `path`. The system's own names the draft, or no file."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        why = os.strerror(error.errno) if error.errno else str(error)
        raise UnwritableError(f"Cannot write '{path}': {why.rstrip('.')}.", error.errno) from error


def _is_protected(path: Path) -> bool:
    """Whether writing to `path` is forbidden. The permission bits count too, since root is allowed everything."""
    return not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222)


def _draft_path(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex[:12]}{target.suffix}")


def _check_permission(path: Path) -> None:
    """Raise if `path` is a folder, is write-protected, or lies in a folder that is absent or write-protected."""
    folder = Path(os.path.realpath(path)).parent
    if path.is_dir():
        why = "it is a folder"
    elif path.exists() and _is_protected(path):
        why = "it is write-protected. Choose another name, or allow writing to it"
    elif is_stream(path):
        return
    elif not folder.is_dir():
        why = f"there is no folder '{folder if path.is_symlink() else path.parent}'"
    elif os.name != "nt" and _is_protected(folder):  # Windows marks folders read-only for other reasons.
        why = f"the folder '{folder}' is write-protected"
    else:
        return
    raise UnwritableError(f"Cannot write '{path}': {why}.")


def is_stream(path: Path) -> bool:
    """Whether `path` is a device or a pipe, which cannot be replaced."""
    return path.exists() and not path.is_file()


def require_writable(path: FilePath) -> Path:
    """Return `path` as a Path, after a trial shows that its folder takes a file and that its disk is not full."""
    found = as_path(path)
    with _report_write_errors(found):
        _check_permission(found)
        if not is_stream(found):
            trial = _draft_path(Path(os.path.realpath(found)))
            try:
                trial.write_bytes(b"\0")
            finally:
                trial.unlink(missing_ok=True)
    return found


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield the path of a draft to write, which replaces `path` only once it is complete."""
    given = as_path(path)
    with _report_write_errors(given):
        _check_permission(given)
        if is_stream(given):
            yield given
            return
        target = Path(os.path.realpath(given))
        draft = _draft_path(target)
        try:
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def path_for_gdal(path: Path, *, write: bool = False) -> Iterator[Path]:
    """Yield a path at which pyogrio finds this file and its side files. It takes a ! for the way into an archive.

    For a path with one, they are copied to a temporary folder; and with `write`, the file is then copied back.
    """
    path = path.resolve()
    if "!" not in str(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / path.name.replace("!", "_")
        for file in path.parent.iterdir():
            if file.stem == path.stem and file.is_file():
                shutil.copyfile(file, plain.with_suffix(file.suffix))
        yield plain
        if write:
            shutil.copyfile(plain, path)
