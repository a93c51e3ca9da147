"""Reading every header of a folder, on all allowed cores."""

import logging
import multiprocessing
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from qsmprep.dicom.elements import ArchiveError, NotAnImageError, UnreadError
from qsmprep.dicom.headers import Slice, read_slices
from qsmprep.dicom.locations import (
    READ_ERRORS,
    Location,
    close_archives,
    members,
    walk,
    why_unreadable,
)
from qsmprep.engine.interrupts import end_with_parent, starting_workers
from qsmprep.lists import grouped

_DEEPEST_ARCHIVE = 4  # a download of studies, each a zip of zipped series of gzipped files
_MOST_FILES_NAMED = 3
_FILES_IN_A_BATCH = 200
_FILES_WORTH_A_WORKER = 2000  # starting one takes as long as reading about a thousand headers


class Stray(NamedTuple):
    """A file or folder that gave no slice."""

    name: str
    reason: str
    is_loss: bool = True  # it may hold images of which there is no other copy
    instance_uid: str = ""


@dataclass
class Inventory:
    slices: list[Slice] = field(default_factory=list)
    strays: list[Stray] = field(default_factory=list)
    archives: list[Location] = field(default_factory=list)


def take_inventory(source: Path, processes: int) -> Inventory:
    """Each slice once, however many copies of its file there are."""
    close_archives()
    unreadable: list[tuple[str, str]] = []
    locations = list(walk(source.absolute(), unreadable))
    found = Inventory(strays=[Stray(*entry) for entry in unreadable])
    while locations:
        _read_all(locations, found, processes)
        archives, found.archives, locations = found.archives, [], []
        for archive in archives:
            try:
                locations += members(archive)
            except READ_ERRORS as error:
                found.strays.append(Stray(str(archive), why_unreadable(error)))
    # Not by the UID alone, which a careless anonymiser gives to every file.
    unique = {(s.instance_uid, s.frame, s.position_mm, s.header): s for s in found.slices}
    found.slices = list(unique.values())
    whole = {one.instance_uid for one in found.slices} - {""}
    found.strays = [
        s._replace(is_loss=False) if s.instance_uid in whole else s for s in found.strays
    ]
    return found


def stray_lines(strays: Iterable[Stray]) -> Iterator[str]:
    for reason, alike in grouped(sorted(strays), lambda stray: stray.reason).items():
        names = [stray.name for stray in alike[:_MOST_FILES_NAMED]]
        more = ", ..." if len(alike) > len(names) else ""
        yield f"Skipped {len(alike)} file(s), {reason} ({', '.join(names)}{more})"


def progress_bar(title: str, total: int, unit: str) -> tqdm:
    """On stderr; in a log it is redrawn seldom."""
    pause_s = 0.1 if sys.stderr.isatty() else 5
    return tqdm(desc=title, total=total, unit=f" {unit}", disable=not total, mininterval=pause_s)


@contextmanager
def tolerating_bad_values() -> Iterator[None]:
    """Scanners break the standard in ways that pydicom would report for every file."""
    logger = logging.getLogger("pydicom")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.disabled = was_disabled


def _read_all(locations: Sequence[Location], found: Inventory, processes: int) -> None:
    starts = range(0, len(locations), _FILES_IN_A_BATCH)
    batches = [locations[start : start + _FILES_IN_A_BATCH] for start in starts]
    workers = min(processes, len(locations) // _FILES_WORTH_A_WORKER)
    shown = len(locations) if len(locations) > 1 else 0  # a lone zip's members get the bar
    with progress_bar("Sorting", shown, "files") as bar:
        for batch, read in zip(batches, _read_batches(batches, workers), strict=True):
            found.slices += read.slices
            found.strays += read.strays
            found.archives += read.archives
            bar.update(len(batch))


def _read_batches(batches: list[Sequence[Location]], workers: int) -> Iterator[Inventory]:
    if workers < 2:
        yield from map(_read_batch, batches)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), end_with_parent)
    try:
        with starting_workers():
            results = pool.map(_read_batch, batches)
        yield from results
    finally:
        pool.shutdown(cancel_futures=True)


def _read_batch(locations: Sequence[Location]) -> Inventory:
    found = Inventory()
    with tolerating_bad_values():
        for location in locations:
            try:
                found.slices += read_slices(location)
            except NotAnImageError as error:
                found.strays.append(Stray(str(location), str(error), is_loss=False))
            except UnreadError as error:
                if isinstance(error, ArchiveError) and len(location.members) < _DEEPEST_ARCHIVE:
                    found.archives.append(location)
                else:
                    found.strays.append(Stray(str(location), str(error), True, error.instance_uid))
            except Exception as error:  # pydicom raises all kinds on damaged files
                found.strays.append(Stray(str(location), why_unreadable(error)))
    return found
