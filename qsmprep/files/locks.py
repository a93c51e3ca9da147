"""Taking turns with other processes."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

_MOST_ATTEMPTS = 10


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make a folder and hold it. The lock leaves no file, and ends with the process."""
    attempts = count()
    while True:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            handle = os.open(folder, os.O_RDONLY)
        except FileNotFoundError:
            if next(attempts) > _MOST_ATTEMPTS:
                raise
            continue  # a parallel job has just tidied the empty parent away
        try:
            with suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(handle, fcntl.LOCK_EX)
            # The last holder may have removed the folder while this process waited.
            if folder.exists() and os.path.samestat(os.fstat(handle), folder.stat()):
                yield
                return
        finally:
            os.close(handle)
