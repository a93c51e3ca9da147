"""The files of a folder and of the archives in it. They are only ever read."""

import errno
import gzip
import os
import resource
import shutil
import tempfile
import threading
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from qsmprep.errors import SetupError

# zipfile raises RuntimeError for a password, and its subclass for an unknown compression.
READ_ERRORS = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)
GZIP_MAGIC = b"\x1f\x8b"

_GZIPPED = -1  # in place of a member's number
_MOST_OPEN_ZIPS = resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2

_open_zips: dict["Location", tuple[zipfile.ZipFile, int]] = {}  # with the bytes of its copy
_opening = threading.RLock()


class Location(NamedTuple):
    path: str
    members: tuple[int, ...] = ()  # of zips, from the outermost; by number, since names may repeat

    @contextmanager
    def open(self) -> Iterator[IO[bytes] | Any]:
        if not self.members:
            with Path(self.path).open("rb", buffering=0) as file:
                yield file
        elif self.members[-1] == _GZIPPED:
            with self._parent().open() as packed, gzip.open(packed) as file:
                yield file
        else:
            with _zip(self._parent()).open(self._entry()) as file:
                yield file

    def size(self) -> int:
        if not self.members:
            return os.stat(self.path).st_size  # noqa: PTH116 (called for every file)
        if self.members[-1] != _GZIPPED:
            return self._entry().file_size
        with self.open() as file:
            return file.seek(0, os.SEEK_END)

    def stage(self, target: Path) -> None:
        """Make the file readable under a name of our own."""
        if not self.members:
            try:
                return target.symlink_to(self.path)
            except OSError:
                pass  # a file system without links
        with self.open() as source, target.open("wb") as copy:
            shutil.copyfileobj(source, copy)

    def __str__(self) -> str:
        if not self.members:
            return self.path
        own = "" if self.members[-1] == _GZIPPED else f"/{self._entry().filename}"
        return f"{self._parent()}{own}"

    def _parent(self) -> "Location":
        return Location(self.path, self.members[:-1])

    def _entry(self) -> zipfile.ZipInfo:
        return _zip(self._parent()).filelist[self.members[-1]]


def walk(source: Path, unreadable: list[tuple[str, str]]) -> Iterator[Location]:
    """Every regular file, at any depth. Links are followed, to each folder once."""
    if source.is_file():
        yield Location(str(source))
        return
    if not source.is_dir():
        raise SetupError(f"{source} does not exist. Give a folder or a zip of DICOM files.")
    folders, seen = [str(source)], set()
    while folders:
        folder = folders.pop()
        if (real := os.path.realpath(folder)) in seen:
            continue
        seen.add(real)
        try:
            with os.scandir(folder) as listing:
                entries = sorted(listing, key=lambda entry: entry.name)
        except OSError as error:
            unreadable.append((folder, why_unreadable(error)))
            continue
        for entry in entries:
            try:
                if entry.is_dir():
                    folders.append(entry.path)
                elif entry.is_file():
                    yield Location(entry.path)
                elif entry.is_symlink():
                    unreadable.append((entry.path, "a link to a file that is not there"))
            except OSError as error:
                unreadable.append((entry.path, why_unreadable(error)))


def members(archive: Location) -> list[Location]:
    with archive.open() as file:
        if file.read(2) == GZIP_MAGIC:
            return [Location(archive.path, (*archive.members, _GZIPPED))]
    return [
        Location(archive.path, (*archive.members, index))
        for index, entry in enumerate(_zip(archive).filelist)
        if not entry.is_dir()
    ]


def close_archives() -> None:
    _open_zips.clear()


def why_unreadable(error: Exception) -> str:
    """The cause and the remedy, for whatever reading or unpacking a file has raised."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return no_room(str(error.strerror))
    if isinstance(error, OSError) and error.strerror:
        return f"cannot be read ({error.strerror})"
    if isinstance(error, RuntimeError):
        return "locked by a password, or packed in a rare way: unpack the zip"
    fault = "a damaged zip" if isinstance(error, zipfile.BadZipFile) else "damaged"
    return f"{fault}: copy it again"


def no_room(cause: str) -> str:
    return (
        f"no room in the temporary folder {tempfile.gettempdir()} ({cause}): free some space, "
        "raise `ulimit -f`, or set TMPDIR"
    )


def refuse_writing_inside(source: Path, *targets: Path) -> None:
    for target in targets:
        if target.resolve().is_relative_to(source.resolve()):
            raise SetupError(
                f"{target} lies inside the DICOM folder {source}, which is never written to. "
                "Choose a place outside it, or move the DICOM files into a folder of their own."
            )


def _zip(location: Location) -> zipfile.ZipFile:
    """As many stay open as there is room for, since a series may be spread over all of them."""
    with _opening:
        entry = _open_zips.pop(location) if location in _open_zips else _open_zip(location)
        _open_zips[location] = entry
        return entry[0]


def _open_zip(location: Location) -> tuple[zipfile.ZipFile, int]:
    needed_bytes = location.size() if location.members else 0
    while _open_zips and not _has_room(needed_bytes):
        del _open_zips[next(iter(_open_zips))]  # the longest unused
    if not location.members:
        return zipfile.ZipFile(location.path), 0
    # A zip is read out of order, which a compressed stream allows only by starting over.
    copy = tempfile.TemporaryFile()  # noqa: SIM115 (it has no name, and lives as long as the zip)
    try:
        with location.open() as packed:
            shutil.copyfileobj(packed, copy)
        copy.flush()  # or zipfile would report a full disk as a damaged zip
        archive = zipfile.ZipFile(copy)
    except BaseException:
        copy.close()
        raise
    weakref.finalize(archive, copy.close)
    return archive, needed_bytes


def _has_room(needed_bytes: int) -> bool:
    """The copies leave as much of the temporary folder free as they take."""
    taken_bytes = needed_bytes + sum(size for _, size in _open_zips.values())
    return len(_open_zips) < _MOST_OPEN_ZIPS and (
        not needed_bytes
        or taken_bytes + needed_bytes < shutil.disk_usage(tempfile.gettempdir()).free
    )
