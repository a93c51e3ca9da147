"""Why a file cannot be read, in words that say what to do."""

from pathlib import Path

from qsmprep.errors import InputError

_FETCH = "Fetch its content (`datalad get`, `git annex get` or `git lfs pull`)"
POINTERS = (b"/annex/objects/", b"version https://git-lfs")


def require_content(path: Path) -> int:
    """The size in bytes of a file that is there, readable, and more than a placeholder."""
    try:
        with path.open("rb") as file:
            start = file.read(64)
        size = path.stat().st_size
    except FileNotFoundError:
        if path.is_symlink():
            raise InputError(
                f"{path} is a link to a file that is not there. {_FETCH}, or mend the link."
            ) from None
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check the path and its permissions."
        ) from None
    if not start:
        raise InputError(f"{path} is empty. Copy or export it again.")
    if start.startswith(POINTERS):
        raise InputError(f"{path} is only a placeholder for the real file. {_FETCH}.")
    return size
