"""Faults that are the user's to mend. Any other exception is a bug in qsmprep."""

from collections.abc import Iterable
from difflib import get_close_matches


class QsmprepError(ValueError):
    """A fault whose message names the file, the cause and the remedy."""


class InputError(QsmprepError):
    """One acquisition cannot be processed; the others go on."""


class SetupError(QsmprepError):
    """The arguments, the configuration or the machine let nothing start."""


def suggest(unknown: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name and lists them all."""
    names = sorted(known)
    nearest = get_close_matches(unknown, names, n=1, cutoff=0.5)
    listing = f"Choose from: {', '.join(names) or '(none)'}."
    return f"Did you mean '{nearest[0]}'? {listing}" if nearest else listing
