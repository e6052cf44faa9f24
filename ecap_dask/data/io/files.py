"""Opening a file by its path or URL, and telling whether it has changed."""

from __future__ import annotations

import io
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ecap_dask.data.io.faults import Absent, Forbidden, Refused, Unreachable, once_open
from ecap_dask.data.io.locations import absolute, inside, is_served, is_url, is_web, split_query
from ecap_dask.errors import EcapError
from ecap_dask.protected import protect


def open_binary(location: str) -> IO[bytes]:
    """A file that can seek. A remote one may raise ``Unreachable``, now or when it is read."""
    location = absolute(location)
    if not is_url(location):
        protect(location)
        return open(location, "rb")
    if is_web(location):
        from ecap_dask.data.io.web import open_web

        return open_web(location)
    fs, path = _filesystem(location)
    with _named_faults(location):
        fs.invalidate_cache()  # the file's size may have changed
        return io.BufferedReader(_RemoteFile(fs, fs.open(path, "rb"), location), 2**16)


def is_readable(location: str) -> bool:
    """Servers refuse a file that they do not have, too, unless the caller may list its folder."""
    if not is_url(location := absolute(location)):
        return os.path.isfile(location)
    try:
        with open_binary(location) as file:
            file.read(1)
    except Refused:
        return False
    return True


@contextmanager
def local_copy(location: str, folder: Path | None) -> Iterator[str]:
    """A path to the file, for libraries that take nothing else."""
    if not is_url(path := absolute(location)):
        protect(path)
        yield path
        return
    with tempfile.TemporaryDirectory(dir=folder) as temporary:
        copy = os.path.join(temporary, "download")
        with open_binary(path) as source, open(copy, "wb") as target:
            shutil.copyfileobj(source, target, 2**20)
        yield copy


class Folder:
    """The members of a folder, such as a Zarr group. Threads may share it."""

    def __init__(self, location: str) -> None:
        self.location = absolute(location)
        plain = is_web(self.location) or not is_url(self.location)
        self._fs: Any
        self._fs, self._root = (None, "") if plain else _filesystem(self.location)

    def read(self, name: str, start: int = 0, stop: int | None = None) -> bytes:
        """A member, or a slice of it. One that is not there raises ``FileNotFoundError`` or ``Absent``."""
        location = inside(self.location, name)
        if is_web(location):
            from ecap_dask.data.io.web import fetch

            return fetch(location, start, stop)
        if self._fs is None:
            with open(location, "rb") as file:
                first, last, _ = slice(start, stop).indices(os.fstat(file.fileno()).st_size)
                file.seek(first)
                return file.read(max(last - first, 0))
        with _named_faults(location):
            path = inside(self._root, name) if self._root else name
            return self._fs.cat_file(path, start=start or None, end=stop)


def state(location: str, *, folder: bool = False) -> object:
    """What changes whenever the file or folder does; None for a folder on the web, which cannot be listed."""
    location = absolute(location)
    if not is_url(location):
        files = sorted(Path(location).rglob("*")) if os.path.isdir(location) else [Path(location)]
        return [(status.st_size, status.st_mtime_ns) for status in (f.stat() for f in files if f.is_file())]
    if not is_web(location) and (archive := split_query(location)[1]):
        return state(archive.removeprefix("::"), folder=folder and not location.startswith("zip:"))
    try:
        if is_web(location):
            from ecap_dask.data.io.web import version

            return None if folder else version(location)
        fs, path = _filesystem(location)
        with _named_faults(location):
            fs.invalidate_cache()
            return [
                sorted(map(ascii, info.items())) for _, info in sorted(fs.find(path, detail=True).items())
            ]
    except Refused:  # an optional member of a fileset; for any other, the reader will say so
        return []


class _RemoteFile(io.RawIOBase):
    """One of fsspec's files, whose faults are not taken for damage by whatever reads it."""

    def __init__(self, fs: Any, file: Any, url: str) -> None:
        # An archive's file system closes the archive when it is collected.
        self._fs, self._file, self._url = fs, file, url

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        try:
            self._file.seek(offset, whence)
        except ValueError as error:  # readers of archives expect what a local file raises
            raise error if isinstance(error, EcapError) else OSError(str(error)) from None
        return self._file.tell()

    def readinto(self, buffer: Any) -> int:
        with once_open(), _named_faults(self._url):
            content = self._file.read(len(buffer))
            if len(buffer) and not content and self._file.tell() < (getattr(self._file, "size", 0) or 0):
                raise EOFError("the download ended early")
        buffer[: len(content)] = content
        return len(content)

    def close(self) -> None:
        self._file.close()
        super().close()


def _filesystem(url: str) -> tuple[Any, str]:
    import fsspec

    path, archive = split_query(url)
    try:
        if path.startswith("zip://") and archive:
            opened = open_binary(archive.removeprefix("::"))
            return fsspec.filesystem("zip", fo=opened), path.removeprefix("zip://")
        return fsspec.url_to_fs(url)
    except EcapError:
        raise
    except (ImportError, ValueError, zipfile.BadZipFile) as error:
        raise EcapError(f"Cannot open {url}: {error}") from error


@contextmanager
def _named_faults(url: str) -> Iterator[None]:
    """Each file system has its own exceptions, for lost connections and refused credentials."""
    in_archive = url.startswith("zip:")
    try:
        yield
    except EcapError:
        raise
    except (FileNotFoundError, IsADirectoryError, KeyError) as error:
        status = " (404 Not Found)" if is_served(url) else ""
        raise Absent(f"Cannot read {url}: no such file or store{status}. Check the address.") from error
    except PermissionError as error:
        raise Forbidden(
            f"Cannot read {url}: access is refused (403 Forbidden: {error}). Check your credentials."
        ) from error
    except Exception as error:
        reason = str(error).rstrip(".") or type(error).__name__
        if in_archive:
            raise EcapError(f"{url} is truncated or damaged ({reason}). Copy the archive again.") from error
        raise Unreachable(f"Cannot read {url}: {reason}. Check the address and your credentials.") from error
