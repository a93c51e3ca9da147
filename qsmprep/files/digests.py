"""SHA-256 of files, and of qsmprep's own source."""

import hashlib
from functools import cache
from os import PathLike
from pathlib import Path


def file_digest(path: str | PathLike[str]) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def code_digest(package: str | Path = Path(__file__).parents[1]) -> str:
    """Changes with any edit to a package or a lone module, which its version number does not."""
    digest = hashlib.sha256()
    root = Path(package)
    for source in sorted(root.rglob("*.py")) if root.is_dir() else [root]:
        digest.update(source.read_bytes())
    return digest.hexdigest()
