"""Telling a fault that the user can mend from a bug, and recording either."""

import errno
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from traceback import format_exception
from typing import Any

from qsmprep import __version__
from qsmprep.derivatives.conclusion import concluded
from qsmprep.derivatives.record import Record, record_path
from qsmprep.derivatives.records import finish
from qsmprep.engine.interrupts import raise_if_interrupted
from qsmprep.engine.terminal import log
from qsmprep.errors import QsmprepError
from qsmprep.methods.results import Result

_REMEDIES = {
    **dict.fromkeys(
        (errno.ENOSPC, errno.EDQUOT, errno.EFBIG),
        "Free some space in the output and work folders, and run the same command again.",
    ),
    **dict.fromkeys(
        (errno.EACCES, errno.EPERM, errno.EROFS),
        "Check that you may read the input, and write to the output and work folders.",
    ),
}
OUT_OF_MEMORY = "Give the job more memory, or run fewer acquisitions at once with --nprocs."


def describe_os_error(error: OSError) -> str:
    return f"{error}. {_REMEDIES.get(error.errno or 0, 'Check the path.')}"


def run_node(node: Any, output_dir: Path, name: str) -> str | None:
    """Run one node of the acquisition ``name``; the message for the user if it fails."""
    try:
        node.run()
    except Exception as error:
        raise_if_interrupted()
        cause = vars(node.interface).pop("error", error)
        return explain(cause, node.title or node.name, output_dir, name)
    raise_if_interrupted()
    return None


def explain(error: BaseException, title: str, output_dir: Path, name: str) -> str:
    """The message for a failure. A bug also leaves a crash file."""
    traceback = "".join(format_exception(error))
    log.error("%s: %s failed\n%s", name, title, traceback)
    if isinstance(error, QsmprepError):
        return " ".join(str(error).split())
    if isinstance(error, MemoryError):
        return f"Memory ran out during {title}. {OUT_OF_MEMORY}"
    if isinstance(error, OSError) and error.errno in _REMEDIES:
        return describe_os_error(error)
    crash_file = record_path(output_dir, name).with_name(f"crash_{name}_{os.getpid()}.txt")
    with suppress(OSError):
        crash_file.parent.mkdir(parents=True, exist_ok=True)
        with crash_file.open("a", encoding="utf-8", errors="replace") as file:
            file.write(f"qsmprep {__version__}, {name}, {title}\n\n{traceback}\n")
    return f"A bug in qsmprep stopped {title}. Please report it, with {crash_file}."


def record_failure(
    output_dir: Path,
    initial_record: Record,
    messages: Iterable[str],
    results: Sequence[Result] = (),
) -> Record:
    """Record the failure, with what the nodes that did finish found and wrote."""
    record = concluded(initial_record, results, " ".join(dict.fromkeys(messages)))
    # When the disk is full even this fails; the record then still says unfinished.
    with suppress(OSError):
        record = finish(output_dir, record)
    return record
