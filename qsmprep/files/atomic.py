"""Writing files so that they appear whole or not at all."""

import os
import socket
import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from glob import escape
from pathlib import Path

_HOST = socket.gethostname()
_renaming = threading.RLock()
_drafts: set[Path] = set()


def publish(contents: Mapping[Path, bytes]) -> None:
    """Write files that belong together; list the sidecar first and its image last.

    All are on disk under hidden names before any is renamed, and the old image goes before the
    new sidecar comes. So an image never stands cut, alone, or beside another image's sidecar.
    Files that hold these bytes already are left untouched.
    """
    for path in contents:
        _remove_abandoned_drafts(path)
    if all(_holds(path, data) for path, data in contents.items()):
        return
    writer = f"{_HOST}.{os.getpid()}.{threading.get_native_id()}"
    drafts = {path: path.with_name(f".{path.name}.{writer}.draft") for path in contents}
    _drafts.update(drafts.values())
    try:
        for path, data in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            drafts[path].write_bytes(data)
        with _renaming:
            for path in list(contents)[1:]:
                path.unlink(missing_ok=True)
            for path, draft in drafts.items():
                draft.replace(path)
    finally:
        _discard(drafts.values())


def stop_publishing() -> None:
    """Before a sudden exit: let renames under way finish, bar new ones, and drop the drafts."""
    _renaming.acquire()
    _discard(list(_drafts))


def _discard(drafts: Iterable[Path]) -> None:
    for draft in drafts:
        _drafts.discard(draft)
        with suppress(OSError):
            draft.unlink()


def _holds(path: Path, data: bytes) -> bool:
    try:
        return path.stat().st_size == len(data) and path.read_bytes() == data
    except OSError:
        return False


def _remove_abandoned_drafts(path: Path) -> None:
    """Clear what a killed process of this host left; a live one's draft is its own."""
    for draft in path.parent.glob(f".{escape(path.name)}.{escape(_HOST)}.*.draft"):
        try:
            os.kill(int(draft.name.split(".")[-3]), 0)
        except ProcessLookupError:
            draft.unlink(missing_ok=True)
        except (PermissionError, ValueError):
            continue
