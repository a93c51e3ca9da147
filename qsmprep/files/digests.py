"""SHA-256 of files, and of qsmprep's own source."""

import hashlib
from functools import cache
from os import PathLike
from pathlib import Path


def file_digest(path: str | PathLike[str]) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def code_digest() -> str:
    """Changes with any edit to the package, which its version number does not."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()
