"""The ``key-value_key-value_ending`` form that BIDS and TemplateFlow names share."""

from os import PathLike
from pathlib import Path


def split_name(path: str | PathLike[str]) -> tuple[dict[str, str], str]:
    """A file's entities, and its ending: the suffix with the extension."""
    *parts, ending = Path(path).name.split("_")
    return dict(part.split("-", 1) for part in parts if "-" in part), ending


def beside(path: str | PathLike[str], extension: str) -> Path:
    """The file of the same name with another extension, such as a sidecar."""
    name = Path(path).name.removesuffix(".gz")
    return Path(path).with_name(name).with_suffix(extension)
